"""The `optpc` command.

`compare`, `scale`, `solve` and `verify` are its subcommands, and the other modules serve them.
NumPy and SciPy are imported only inside the subcommands, so that ``--help`` answers at once.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from contextlib import suppress

import click

from optpc.cli.compare import compare
from optpc.cli.console import MISTAKES, Console, Exit
from optpc.cli.scale import scale
from optpc.cli.solve import solve
from optpc.cli.verify import verify

__all__ = ["main"]


def _show_version(context: click.Context, _: click.Parameter, asked: bool) -> None:
    if asked:
        from optpc.config import show_config

        show_config()
        context.exit()


@click.group(
    commands=[compare, scale, solve, verify],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version, the kernels and the PETSc that is found.",
)
def command() -> None:
    """Find the diagonal scaling of a matrix with the lowest condition number, and prove it.

    Reads Matrix Market, MAT, Harwell-Boeing, PETSc, Octave, NumPy, LIBSVM and CSV files, and lists
    of entries.

    \b
    Examples:
      optpc compare matrix.mtx                  which is the fastest?
      optpc scale matrix.mtx -o scaling.npz --plot report.png
      optpc verify matrix.mtx scaling.npz
      optpc solve matrix.mtx rhs.mtx -o x.mtx

    \b
    Exit codes:
      0  done            2  bad input            4  a claim of the scaling does not hold
      1  a bug in optpc  3  a missed tolerance
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    console = Console(arguments)
    try:
        code = _run(arguments or ["--help"], console)
        if sys.stdout is not None:
            sys.stdout.flush()
    except OSError as error:
        # Python flushes stdout again at exit, which would fail again unless it is redirected.
        with suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return Exit.CLOSED_PIPE
        console.complain("error", f"standard output: {error.strerror}")
        return Exit.BAD_INPUT
    return int(code)


def _run(arguments: list[str], console: Console) -> int:
    # Click's own main() would give a closed pipe and Ctrl-C the exit code of a bug.
    try:
        with (
            console.showing_warnings(),
            command.make_context("optpc", arguments, obj=console) as context,
        ):
            return int(command.invoke(context))
    except click.exceptions.Exit as stop:
        return stop.exit_code
    except BrokenPipeError:
        raise
    except (KeyboardInterrupt, click.Abort):
        return console.fail("interrupted", Exit.INTERRUPTED)
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else "optpc"
        return console.fail(f"{error.format_message()} See {path} --help.", Exit.BAD_INPUT)
    except MISTAKES as error:
        if os.environ.get("OPTPC_TRACEBACK"):
            raise
        return console.fail(console.describe(error), Exit.BAD_INPUT)
    except Exception as error:
        if os.environ.get("OPTPC_TRACEBACK"):
            raise
        return console.fail(
            f"this is a bug in optpc ({error!r}). OPTPC_TRACEBACK=1 shows where.", Exit.BUG
        )

"""One clear line, the right exit code, and no harm done."""

import inspect
import io
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import optpc
from optpc.cli import command, main
from optpc.cli.flags import flag_spelling
from optpc.spelling import option


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("scael tall.mtx", "No such command"),
        ("scale", "Missing argument"),
        ("scale absent.mtx", "absent.mtx: there is no such file"),
        ("scale .", "is a folder"),
        ("scale empty", "the file is empty"),
        ("scale nan.npy", "nan.npy: A[0, 1] is nan"),
        ("scale text.csv", "--categorical 1"),
        ("scale tall.mtx --skip-rows 1", "--skip-rows 1 does not apply"),
        ("scale tall.mtx --rtol nan", "not a finite number"),
        ("scale tall.mtx --shift some", "neither a number nor auto"),
        ("scale tall.mtx --method lowrank", "low-rank"),
        ("scale tall.mtx --side symmetric", "--side right"),
        ("scale tall.mtx -o s.xlsx", ".npz to keep the proof"),
        ("scale tall.mtx --plot p.doc", ".png"),
        ("scale tall.mtx -o ./tall.mtx", "also an input"),
        ("scale tall.mtx -o s.mtx -o s.mtx", "also another output"),
        ("scale tall.mtx -o absent/s.npz", "there is no folder"),
        ("scale tall.mtx -o .", "is a folder"),
        ("compare tall.mtx wide.mtx --plot p.png", "one matrix"),
        ("compare tall.mtx --solver cg", "Use cgnr"),
        ("compare tall.mtx --method ruiz", "is a baseline"),
        ("solve tall.mtx", "holds no right-hand side"),
        ("solve tall.mtx wide.mtx", "20 rows"),
        ("solve tall.mtx --rhs-name b", "needs an RHS"),
        ("solve tall.mtx tall.mtx --scaling best", "best: there is no such file"),
        ("verify wide.mtx tall.npz", "scales a matrix of 20 x 6"),
        ("verify tall.npz tall.mtx", "tall.npz"),
        ("verify tall.mtx wide.mtx", "two vectors"),
        ("verify tall.mtx text.csv", "is no scaling"),
        ("verify tall.mtx nan.npy", "must be positive"),
    ],
)
def test_one_line(run, matrices, line, words):
    Path("empty").touch()
    Path("text.csv").write_text("a,b\nx,1\ny,2\n")
    np.save("nan.npy", [[1, np.nan], [1, 1]])
    optpc.optimal_scaling(matrices["tall"], "right", method="jacobi").save("tall.npz")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    done = run(*line.split(), "--json")
    assert done.code == 2
    assert done.err.startswith("optpc: error: ")
    assert done.err.count("\n") == 1
    assert words in done.err
    assert words in done.json.get("results", [done.json])[0]["error"]
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_link_to_the_input_is_not_overwritten(run, matrices):
    os.link("tall.mtx", "link.mtx")
    assert "also an input" in run("scale", "tall.mtx", "-o", "link.mtx").err


def test_a_missing_extra_is_told_before_the_work(run, matrices, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    done = run("scale", "tall.mtx", "--plot", "p.png")
    assert (done.code, done.out) == (2, "")
    assert "pip install" in done.err


@pytest.mark.parametrize(
    ("error", "code", "words"),
    [(KeyboardInterrupt, 130, "interrupted"), (MemoryError, 2, "memory"), (KeyError, 1, "a bug")],
)
@pytest.mark.parametrize("name", ["scale", "compare"])
def test_what_ends_the_work(run, matrices, monkeypatch, name, error, code, words):
    def end(*_, **__):
        raise error

    monkeypatch.setattr("optpc.cli.matrices.optimal_scaling", end)
    done = run(name, "tall.mtx")
    assert (done.code, done.err.count("\n")) == (code, 1)
    assert words in done.err


def test_a_closed_pipe_is_silent():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [sys.executable, "-m", "optpc", "--help"], stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_an_ascii_terminal(matrices, monkeypatch):
    Path("tall.mtx").rename("größe.mtx")
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["scale", "größe.mtx"]) == 0
    assert b">= " in stream.buffer.getvalue()
    assert b"gr\\xf6\\xdfe.mtx" in stream.buffer.getvalue()


def test_a_terminal_gets_a_progress_bar(run, matrices, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "100%" in run("scale", "tall.mtx").err
    assert run("scale", "tall.mtx", "--no-progress").err == ""


def test_help_loads_no_numpy():
    program = (
        "import sys; from optpc.cli import command, main\n"
        "for name in [], *([name] for name in command.commands): assert not main([*name, '-h'])\n"
        "assert 'numpy' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Examples:") == 5


def test_every_reader_keyword_is_a_flag():
    keywords = set(inspect.signature(optpc.read_matrix).parameters) - {"path", "return_rhs"}
    for each in command.commands.values():
        assert keywords <= {param.name for param in each.params}


@given(st.text(min_size=1, max_size=40))
def test_a_hint_can_be_pasted_into_a_shell(name):
    with flag_spelling():
        assert shlex.split(option("name", name)) == ["--name", name]


def test_only_hints_become_flags(run):
    Path("side=1.csv").write_text("a,b\nexclude=2,1\nx,2\n")
    assert 'side=1.csv: column 1 ("a") is text ("exclude=2" on line 2). Pass --exclude 1' in (
        run("scale", "side=1.csv").err
    )


def test_hints_about_the_right_hand_side_name_its_own_flags(run):
    np.save("a.npy", np.eye(3))
    Path("b.txt").write_text("2019\n1.5\n2.5\n")
    assert "Pass --rhs-header if it is a header, or --rhs-no-header" in (
        run("solve", "a.npy", "b.txt").err
    )


@pytest.mark.parametrize(
    "line",
    [
        "scale definite.mtx --sample 5",
        "scale tall.mtx --sample 3",
        "scale tall.mtx --sample most",
        "scale tall.mtx --shift -1",
        "scale square.mtx --side both --shift 1",
        "scale square.mtx --side both --blocks 2",
        "scale square.mtx --side symmetric",
        "scale definite.mtx --blocks 0",
        "scale definite.mtx --start blocks.npz",
        "scale definite.mtx --time-limit 0",
        "scale singular.mtx --blocks 2",
        "compare tall.mtx --solver minres",
        "solve definite.mtx definite.mtx --maxiter 1",
        "solve definite.mtx definite.mtx --method fast",
        "solve tall.mtx singular.mtx --maxiter 1 --rtol 0",
        "solve definite.mtx definite.mtx --scaling blocks.npz --damp 1",
    ],
)
def test_no_message_names_a_python_keyword(run, matrices, line):
    optpc.optimal_scaling(matrices["definite"], blocks=2, method="jacobi").save("blocks.npz")
    done = run(*line.split())
    assert done.err
    assert not re.search(r"\b[a-z_]{3,}=", done.err + done.out)

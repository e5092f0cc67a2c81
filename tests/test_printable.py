"""Whatever optpc prints gets through a stream in ASCII or in a Windows code page."""

import io
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import optpc
from optpc.cli.console import Console
from optpc.errors import warn
from optpc.printable import printable

A = np.array([[4.0, 2.0, 1.0], [2.0, 3.0, 1.5], [1.0, 1.5, 9.0]])


@given(st.text(st.characters()), st.sampled_from(["ascii", "cp1252", "cp437", "cp932", "utf-8"]))
def test_any_text_can_be_encoded(text, encoding):
    assert printable(text, encoding).encode(encoding).decode(encoding).isprintable()


def test_only_what_the_encoding_lacks_is_changed():
    assert printable("é ≥ Aᴴ²\x1b", "cp1252") == "é >= A^H²\\x1b"
    assert printable("é ≥ Aᴴ²", "utf-8") == "é ≥ Aᴴ²"


def test_every_public_object_prints_in_ascii():
    scaling, solver = optpc.optimal_scaling(A, "right", shift=1.0), optpc.Solver(A)
    objects = [scaling, scaling.certificate, scaling.history, solver, solver.solve(A)]
    objects += [optpc.verify(A, scaling), optpc.verify(A + np.eye(3), scaling)]
    objects += [optpc.OptimalPreconditioner(A), optpc.LeastSquaresPreconditioner(A)]
    for item in objects:
        assert f"{item} {item!r}".isascii()
    assert "A^H A + 1 I" in repr(replace(scaling, status="as once stored: Aᴴ A + 1 I"))


def test_a_warning_spells_out_its_symbols_and_keeps_file_names():
    with pytest.warns(optpc.ScalingWarning, match=r"^\|A\^H r\| in größe$"):
        warn("‖Aᴴ r‖ in größe")


def test_a_table_stays_aligned_in_ascii(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii"))
    Console([]).table([["none", "≥ 100"], ["Jacobi", "7"]])
    assert stream.buffer.getvalue().splitlines() == [b"  none     >= 100", b"  Jacobi        7"]


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_the_command_line(tmp_path, encoding):
    path, saved = str(tmp_path / "行列.npy"), str(tmp_path / "scaling.npz")
    np.save(path, A)
    commands = [[name, "--help"] for name in ("compare", "scale", "solve", "verify")]
    commands += [["--help"], ["compare", path], ["verify", path, saved], ["scale", path, "--json"]]
    commands.insert(0, ["scale", path, "--side", "right", "--shift", "1", "-o", saved])
    program = f"from optpc.cli import main; exit(max(map(main, {commands!a})))"
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, env=environment)
    assert done.returncode == 0, done.stderr
    assert b"A^H A" in done.stdout

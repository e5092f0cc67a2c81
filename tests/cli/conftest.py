import json
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.io

from optpc import gallery
from optpc.cli import main


@dataclass
class Result:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is no JSON"))

    @property
    def text(self):
        """The output without its line breaks."""
        return " ".join(self.out.split())


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("OPTPC_TRACEBACK", raising=False)

    def call(*arguments):
        code = main([str(argument) for argument in arguments])
        return Result(code, *capsys.readouterr())

    return call


@pytest.fixture
def matrices(run, rng):
    """One matrix of each kind, saved as KIND.mtx."""
    tall = rng.standard_normal((20, 6)) * np.logspace(0, 2, 6)
    twisted = tall + 1j * rng.standard_normal((20, 6))
    kinds = {
        "definite": gallery.radial_basis(30),
        "complex": twisted.conj().T @ twisted,
        "tall": tall,
        "wide": tall.T,
        "square": gallery.convection_diffusion(3),
        "indefinite": np.array([[1.0, 3, 1], [3, 2, 1], [1, 1, 5]]),
        "singular": np.column_stack([tall, tall[:, 0] + tall[:, 1]]),
    }
    for kind, A in kinds.items():
        scipy.io.mmwrite(f"{kind}.mtx", A, precision=17, symmetry="general")
    return {kind: A if isinstance(A, np.ndarray) else A.toarray() for kind, A in kinds.items()}

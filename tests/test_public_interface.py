"""The public interface is a promise: a line may be added to the list, but none changed or lost.

`python tests/test_public_interface.py` prints today's list.
"""

import dataclasses
import inspect
from importlib import import_module, util
from pathlib import Path

import optpc
from optpc import cli, gallery
from optpc.methods import METHODS

PROMISED = Path(__file__).parent / "data" / "public-interface.txt"


def parameters(name, function):
    """A line for each parameter, so that adding a keyword changes no other line."""
    yield f"{name}()"
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        where = place if each.kind is each.POSITIONAL_OR_KEYWORD else each.kind.name.lower()
        default = "" if each.default is each.empty else f"={each.default!r}"
        yield f"{name}({where}: {each.name}{default})"


def members(name, cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("optpc")]
    names = {member for base in ours for member in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    for member in sorted(each for each in names if not each.startswith("_")):
        value = getattr(cls, member, None)
        if inspect.isfunction(value):
            yield from parameters(f"{name}.{member}", value)
        else:
            yield f"{name}.{member}"


def interface():
    for prefix, module in (("optpc", optpc), ("gallery", gallery)):
        for name in module.__all__:
            value = getattr(module, name)
            if name not in ("Scaling", "ScalingWarning"):
                yield from parameters(f"{prefix}.{name}", value)
            if inspect.isclass(value):
                yield f"{prefix}.{name}"
                yield from members(f"{prefix}.{name}", value)
    scaling = optpc.optimal_scaling([[2.0, 1.0], [1.0, 2.0]])
    results = optpc.verify([[1.0]], scaling), optpc.Solver([[1.0]]).solve([1.0])
    for result in (scaling.certificate, *results):
        yield from members(type(result).__name__, type(result))
    yield f"Step{scaling.history[0]._fields}"
    yield from (f"method={name}" for name in METHODS)
    for name, command in cli.command.commands.items():
        for each in command.params:
            yield from (f"$ optpc {name} {flag}" for flag in each.opts + each.secondary_opts)
    if util.find_spec("petsc4py"):
        for name in (petsc := import_module("optpc.petsc")).__all__:
            yield from parameters(f"petsc.{name}", getattr(petsc, name))
        yield from (f"petsc -pc_optpc_{k}" for k in import_module("optpc.petsc.settings")._OPTIONS)


def test_the_interface_is_the_promised_one():
    promised = set(PROMISED.read_text("utf-8").splitlines())
    if not util.find_spec("petsc4py"):
        promised = {line for line in promised if not line.startswith("petsc")}
    found = set(interface())
    assert not promised - found, "a released name or default is gone"
    assert not found - promised, "list what is new, if it must be public"


if __name__ == "__main__":
    print("\n".join(interface()))

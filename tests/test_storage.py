import dataclasses
import io
import json
import tracemalloc
import zipfile
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st

import optpc
from optpc import storage

FIXTURE = Path(__file__).parent / "data" / "scaling-version-1.npz"


def assert_same(first, second):
    for field in fields(optpc.Scaling):
        a, b = getattr(first, field.name), getattr(second, field.name)
        if field.name == "certificate" and a is not None:
            a, b = [a.low, a.high], [b.low, b.high]
        np.testing.assert_equal(b, a, err_msg=field.name)


def rewritten(path, *, members=(), compression=zipfile.ZIP_STORED, **changes):
    with zipfile.ZipFile(FIXTURE) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    contents["scaling.json"] = json.dumps(json.loads(contents["scaling.json"]) | changes)
    for name, array in dict(members).items():
        np.save(stream := io.BytesIO(), array)
        contents[f"{name}.npy"] = stream.getvalue()
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, data in contents.items():
            archive.writestr(name, data)
    return path


def test_the_format_knows_every_field():
    names = {field.name for field in fields(optpc.Scaling)}
    assert names == {*storage.FIELDS, "row", "col", "phases", "certificate"}


@pytest.mark.parametrize(
    ("shape", "complex_entries", "keywords"),
    [
        (None, False, {"objective": "iterations", "shift": 0.5}),
        (None, True, {}),
        ((7, 4), True, {"side": "right"}),
        ((4, 7), False, {"side": "left"}),
        ((5, 5), False, {"side": "both", "method": "ruiz"}),
    ],
)
def test_every_field_comes_back(rng, tmp_path, shape, complex_entries, keywords):
    make = oracle.gaussian if shape else oracle.positive_definite
    A = make(rng, *shape or [6], complex_entries=complex_entries)
    scaling = optpc.optimal_scaling(A, **keywords)
    scaling.save(tmp_path / "name without an ending")
    loaded = optpc.Scaling.load(str(tmp_path / "name without an ending"))
    assert_same(scaling, loaded)
    assert repr(loaded) == repr(scaling)
    assert [step.cond for step in loaded.history] == [step.cond for step in scaling.history]
    assert not loaded.col.flags.writeable


@given(st.floats(), st.text('a"\\\nᴴ\0'), st.none() | st.integers(0, 2**62))
def test_any_number_and_text_survive_in_strict_json(tmp_path_factory, number, text, count):
    path = tmp_path_factory.getbasetemp() / "any.npz"
    scaling = replace(
        optpc.Scaling.load(FIXTURE), cond_before=np.float64(number), status=text, sampled=count
    )
    scaling.save(path)
    assert_same(scaling, optpc.Scaling.load(path))
    with np.load(path) as archive:
        json.loads(archive["scaling.json"], parse_constant=pytest.fail)
        assert np.array_equal(archive["col"], scaling.col)


def test_version_1_stays_readable():
    scaling = optpc.Scaling.load(FIXTURE)
    oracle.assert_proven([[4.0, 2.0, 1.0], [2.0, 3.0, 1.5], [1.0, 1.5, 9.0]], scaling)
    assert (scaling.side, scaling.rank, scaling.sampled) == ("symmetric", 3, None)


def test_an_archive_that_another_tool_packed_again_is_read(tmp_path):
    original = optpc.Scaling.load(FIXTURE)
    members = {
        "col": original.col.astype(">f8"),
        "low": np.asfortranarray(original.certificate.low),
    }
    path = rewritten(tmp_path / "s", members=members, compression=zipfile.ZIP_DEFLATED, later=1)
    assert_same(original, optpc.Scaling.load(path))


def test_a_newer_format_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"version 3 .* newer .* Upgrade optpc"):
        optpc.Scaling.load(rewritten(tmp_path / "s", version=3, side=["changed"]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": "other"}, "does not name the format"),
        ({"side": "top"}, "not a side"),
        ({"cond": "3"}, 'in "cond"'),
        ({"converged": 1}, 'in "converged"'),
        ({"history": [[1, 2]]}, 'in "history"'),
        ({"omitted": {"row": "COL"}}, 'in "omitted"'),
        ({"shape": [3, 4]}, "shape"),
        ({"members": {"col": np.array([1.0, -1.0, 1.0])}}, "not finite and positive"),
        ({"members": {"col": np.array([1.0, np.nan, 1.0])}}, "not finite and positive"),
        ({"members": {"col": np.array([print] * 3)}}, "holds object"),
        ({"members": {"low": np.ones((2, 8))}}, "certificate"),
    ],
)
def test_wrong_contents_are_refused(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        optpc.Scaling.load(rewritten(tmp_path / "s", **changes))


def test_no_damage_to_the_bytes_is_misread(tmp_path):
    data, original, path = FIXTURE.read_bytes(), optpc.Scaling.load(FIXTURE), tmp_path / "s"
    for position in range(0, len(data), 7):
        flipped = bytearray(data)
        flipped[position] ^= 1 << position % 8
        for damaged in (data[:position], flipped):
            path.write_bytes(damaged)
            try:
                loaded = optpc.Scaling.load(path)
            except storage.DamagedFileError:
                continue
            assert_same(original, loaded)


def npy_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("member", "stated_size"),
    [
        (lambda: npy_header((10**9,)) + bytes(24), None),
        (lambda: npy_header((3,)) + bytes(16), None),
        (lambda: npy_header((3,)).replace(b"}", b"(") + bytes(24), None),
        (lambda: npy_header((3,))[:20], None),
        (lambda: b"", None),
        (lambda: npy_header((3,)) + bytes(24), 2**31 - 1),
        (lambda: npy_header((2**22,)) + bytes(2**25), None),
        (lambda: npy_header((2**22,)) + bytes(2**25), 152),
    ],
)
def test_a_false_size_or_header_is_refused_without_taking_memory(tmp_path, member, stated_size):
    path = tmp_path / "s"
    with zipfile.ZipFile(FIXTURE) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, member() if name == "col.npy" else old.read(name))
        if stated_size:
            new.getinfo("col.npy").file_size = stated_size
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="is damaged"):
            optpc.Scaling.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


def test_other_files_and_missing_ones(tmp_path):
    np.savez(tmp_path / "other.npz", col=np.ones(3))
    with pytest.raises(ValueError, match=r"other\.npz is damaged, or was not written by"):
        optpc.Scaling.load(tmp_path / "other.npz")
    with pytest.raises(FileNotFoundError):
        optpc.Scaling.load(tmp_path / "missing.npz")


def test_a_failed_save_leaves_the_old_file(tmp_path):
    scaling = optpc.Scaling.load(FIXTURE)
    scaling.save(tmp_path / "s")
    with pytest.raises(TypeError):
        replace(scaling, status=object()).save(tmp_path / "s")
    assert_same(scaling, optpc.Scaling.load(tmp_path / "s"))
    assert len(list(tmp_path.iterdir())) == 1


def test_the_ones_of_tall_data_take_no_room(tmp_path):
    rows = 10_000_000
    tall = dataclasses.replace(optpc.Scaling.load(FIXTURE), row=np.broadcast_to(1.0, rows))
    tracemalloc.start()
    tall.save(tmp_path / "s")
    loaded = optpc.Scaling.load(tmp_path / "s")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(peak, (tmp_path / "s").stat().st_size) < rows / 10
    assert (loaded.row.shape, loaded.row[-1]) == ((rows,), 1)

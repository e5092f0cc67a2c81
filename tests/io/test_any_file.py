"""What must hold for every format: other spellings, packing, truncation, damage and size."""

import bz2
import gzip
import io
import lzma
import os
import pickle
import random
import struct
import subprocess
import sys
import tarfile
import tracemalloc
import warnings
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import optpc
from optpc.io.reading import read_rhs, read_system

A = np.array([[4.0, 0, 1.1], [0, 2.3, 0], [-1.7, 0, 3.9]])
B = np.array([[1.0], [2], [3]])


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def petsc(matrix, integer=">i4", scalar=">f8"):
    csr = sp.csr_array(matrix)
    head = [1211216, *csr.shape, csr.nnz, *np.diff(csr.indptr), *csr.indices]
    return np.array(head, integer).tobytes() + csr.data.astype(scalar).tobytes()


def petsc_vector(values):
    return struct.pack(f">ii{len(values)}d", 1211214, len(values), *values)


def tar(members):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w") as archive:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return stream.getvalue()


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def mat(variables, **keywords):
    return written(lambda stream: scipy.io.savemat(stream, variables, **keywords))


def mat_73(fill):
    h5py = pytest.importorskip("h5py")
    stream = io.BytesIO()
    with h5py.File(stream, "w", userblock_size=512) as file:
        fill(file)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + stream.getvalue()[128:]


def problem_73(file, matrix=A):
    csc, group = sp.csc_array(matrix), file.create_group("Problem/A")
    group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(len(matrix)))
    group["jc"], group["ir"] = csc.indptr.astype("u8"), csc.indices.astype("u8")
    is_complex = csc.dtype.kind == "c"
    group["data"] = csc.data.view([("real", "f8"), ("imag", "f8")]) if is_complex else csc.data
    file["Problem/b"], file["Problem/name"] = B.T, np.array([[97], [98]], "u2")
    file["Problem/b"].attrs["MATLAB_class"] = np.bytes_("double")
    file["Problem/name"].attrs["MATLAB_class"] = np.bytes_("char")


ENTRIES = [(i + 1, j + 1, A[i, j]) for j, i in zip(*A.T.nonzero(), strict=True)]
LINES = "".join(f"{i} {j} {value:.8e}\n" for i, j, value in ENTRIES)
TEXTS = {
    "a.mtx": "%%MatrixMarket matrix coordinate real general\n% né\n3 3 5\n" + LINES,
    "a.rua": "Né\n 3 1 1 1 0\nRUA 3 3 5 0\n(4I3) (5I3) (5E12.4)\n  1  3  4  6\n  1  3  2  1  3\n"
    + "".join(f"{value:12.4E}" for *_, value in ENTRIES)
    + "\n",
    "a.svm": "# né\n1 1:4 3:1.1\n2 2:2.3\n3 1:-1.7 3:3.9\n",
    "a.csv": "né,b,c\n4,0,1.1\n0,2.3,0\n-1.7,0,3.9\n",
    "sized.txt": "# né\n3 3 5\n" + LINES,
    "pairs.txt": "Né\n" + "".join(f"({i},{j}) {value}\n" for i, j, value in ENTRIES),
    "octave.txt": "# né\n# name: A\n# type: sparse matrix\n# nnz: 5\n# rows: 3\n# columns: 3\n"
    + LINES,
    "view.txt": "Mat Object: né 1 MPI process\n  type: seqaij\n"
    "row 0: (0, 4.)  (2, 1.1) \nrow 1: (1, 2.3) \nrow 2: (0, -1.7)  (2, 3.9) \n",
    "view.m": f"%Mat Object: né\n% Size = 3 3 \nzzz = zeros(5,3);\nzzz = [\n{LINES}];\n",
    "a.txt": "Title\nné;b;c\n4;0;1,1\n0;2,3;0\n-1,7;0;3,9\n",
}
MAY_END_ANYWHERE = TEXTS.keys() - {"a.mtx", "a.rua"}
MTX = TEXTS["a.mtx"].encode()
PROBLEM = {"Problem": {"name": "a", "A": sp.csc_array(A), "b": B, "aux": {"c": np.eye(2)}}}
FILES = {
    **{name: text.encode() for name, text in TEXTS.items()},
    "problem.mat": mat(PROBLEM),
    "packed.mat": mat(PROBLEM, do_compression=True),
    "dense.mat": mat({"M": A}),
    "old.mat": mat({"M": A}, format="4"),
    "old_sparse.mat": mat({"M": sp.csc_array(A)}, format="4"),
    "petsc32": petsc(A),
    "petsc64": petsc(A, ">i8"),
    "petsc_dense": struct.pack(">4i", 1211216, 3, 3, -1) + A.astype(">f8").tobytes(),
    "a.npy": written(lambda stream: np.save(stream, np.asfortranarray(A.astype(">f8")))),
    "a.npz": written(lambda stream: np.savez(stream, M=A, b=B[:, 0], note="text")),
    **{
        f"{layout}.npz": written(lambda stream, M=M: sp.save_npz(stream, M, compressed=False))
        for layout in ("csr", "csc", "coo", "dia", "bsr")
        for M in [sp.coo_matrix(A).asformat(layout)]
    },
    "a.mtx.gz": gzip.compress(MTX, mtime=0),
    "a.mtx.bz2": bz2.compress(MTX),
    "a.mtx.xz": lzma.compress(MTX, preset=0),
    "a.zip": zipped({"a.mtx": MTX, "__MACOSX/._a.mtx": b"x", "README.txt": b"x"}),
    "a.tar.gz": gzip.compress(tar({"a/a_x.mtx": b"x", "a/a.mtx": MTX}), mtime=0),
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_matrix(save, name):
    matrix = optpc.read_matrix(save(FILES[name], name), return_rhs=False)
    assert type(matrix) in (np.ndarray, sp.csr_array)
    assert matrix.dtype == np.float64
    assert_array_equal(sp.csr_array(matrix).toarray(), A)
    assert (matrix.data if sp.issparse(matrix) else matrix).flags.writeable


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(read, name):
    text = TEXTS[name]
    spellings = [
        *(text.replace("\n", end).encode() for end in ("\r\n", "\r", "\r\r\n", "\n\n", " \t\n")),
        *(
            text.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(text.encode("cp1252"), text.upper(), text.lower(), text.rstrip(), "\n" + text),
        *(text.replace(" ", "\t"), text.replace("e+", "D+"), text + "\x1a"),
        *(f"Saved on 3 May\n\n{text}", f"```\n{text}```\n", f"\x1b[32m{text}\x1b[0m"),
    ]
    for spelling in spellings:
        assert_array_equal(read(spelling, return_rhs=False), A, err_msg=repr(spelling))


@pytest.mark.parametrize("name", sorted(FILES.keys() - MAY_END_ANYWHERE))
def test_a_cut_at_any_byte_is_an_error(read, name):
    data = FILES[name].rstrip(b"\n") if name in TEXTS else FILES[name]
    for size in range(0, len(data), 1 if len(data) < 250 else 7):
        with pytest.raises(ValueError, match=name):
            read(data[:size], name, return_rhs=False)


def mutated(data, draw):
    data = bytearray(data)
    words = [b"\xff\xff\xff\x7f", b"\xff" * 4, b"9" * 12, b"nan", b"1e999", b"\n\n", b"\0\0\0\0"]
    for _ in range(draw.choice([1, 1, 2, 4])):
        at = draw.randrange(len(data) + 1)
        new = draw.choice(
            [
                draw.randbytes(1),
                bytes([draw.choice(b'0123-.,;: \t\n"#%(eD\1\2')]),
                draw.choice(words),
            ]
        )
        data[at : at + draw.choice([len(new)] * 4 + [0, 5])] = new * (draw.random() < 0.9)
    return bytes(data)


@pytest.mark.parametrize("name", FILES)
def test_damage_gives_a_sound_matrix_or_a_one_line_error(save, name):
    draw = random.Random(name)
    for _ in range(int(os.environ.get("OPTPC_FUZZ_ROUNDS", 40))):
        data = mutated(FILES[name], draw)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", optpc.ScalingWarning)
                matrix = read_system(save(data, name), max_bytes=1e6).matrix
        except ValueError as error:
            # The readers' own errors are raised, not passed up from NumPy or SciPy.
            cause, message = error.__context__, str(error)
        else:
            assert matrix.ndim == 2
            if sp.issparse(matrix):
                matrix.check_format(full_check=True)
            continue
        trace = cause.__traceback__
        while trace.tb_next:
            trace = trace.tb_next
        frame = trace.tb_frame
        assert frame.f_globals["__name__"].startswith("optpc."), (message, data)
        assert message.isprintable(), data


def npy_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return written(lambda stream: np.lib.format.write_array_header_1_0(stream, header))


HUGE = 2_000_000_000
OVERSIZED = {
    "mtx": f"%%MatrixMarket matrix coordinate real general\n{HUGE} {HUGE} 1\n1 1 1\n",
    "entries": f"%%MatrixMarket matrix coordinate real general\n9 9 {HUGE}\n1 1 1\n",
    "array": "%%MatrixMarket matrix array real symmetric\n100000 100000\n1\n",
    "hb": TEXTS["a.rua"].replace("RUA 3", f"RUA {HUGE}"),
    "libsvm": f"1 {HUGE}:1\n",
    "petsc": struct.pack(">4i", 1211216, 0, HUGE, 0),
    "npy": npy_header((HUGE, HUGE)),
    "npz": zipped({"a.npy": npy_header((HUGE, 9))}),
    "coo": written(lambda stream: sp.save_npz(stream, sp.coo_matrix((HUGE, HUGE)))),
    "mat": mat({"A": sp.csc_array((HUGE, 1))}),
    "old.mat": mat({"A": sp.coo_matrix((HUGE, 1))}, format="4"),
    "packed": mat({})
    + struct.pack("<II", 15, 16)
    + zlib.compress(struct.pack("<II", 14, 2 * HUGE)).ljust(16, b"\0"),
    "gzip": gzip.compress(b"\x93NUMPY") + gzip.compress(bytes(1 << 20)) * 5000,
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_an_oversized_file_is_refused_in_little_memory(read, name):
    keywords = {"max_bytes": 5e7} if name in ("gzip", "packed") else {}
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="max_bytes="):
            read(OVERSIZED[name], name, **keywords)
        assert tracemalloc.get_traced_memory()[1] < 6e7
    finally:
        tracemalloc.stop()


def test_the_limit_is_adjustable(read):
    packed = zipped({"a.mtx": MTX + b"\n" * 9000})
    with pytest.raises(ValueError, match="max_bytes="):
        read(packed, max_bytes=5000)
    assert_array_equal(read(packed, max_bytes=10_000), A)


def test_the_limit_is_on_all_of_a_files_arrays_together(read):
    data = mat({name: sp.csc_array((1000, 1)) for name in "ABC"})
    with pytest.raises(ValueError, match="max_bytes="):
        read(data, name="A", max_bytes=20_000)


def test_a_mat_file_that_crashes_scipy(read):
    data = bytearray(mat({"A": np.eye(2)}))
    data[176] = 8  # A type of number that the format leaves unused.
    with pytest.raises(ValueError, match="damaged"):
        read(data)


def test_nothing_is_unpickled_or_extracted(read, tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    objects = np.array([Marker()])
    for write in (np.save, np.savez, lambda stream, array: pickle.dump(array, stream)):
        with pytest.raises(ValueError, match="never loaded"):
            read(written(lambda stream, write=write: write(stream, objects)))
    assert_array_equal(read(tar({str(tmp_path / "extracted.mtx"): MTX})), A)
    assert [path.name for path in tmp_path.iterdir()] == ["matrix"]


def test_right_hand_sides_from_every_kind_of_file(save):
    column = b"%%MatrixMarket matrix array real general\n3 1\n1\n2\n3\n"
    systems = [
        *(FILES[name] for name in ("problem.mat", "a.npz", "a.svm")),
        petsc(A) + petsc_vector([1, 2, 3]) + petsc_vector([7]),
        tar({"a/a.mtx": MTX, "a/a_b.mtx": column}),
    ]
    for data in systems:
        assert_array_equal(optpc.read_matrix(save(data), return_rhs=True)[1], B)
    for data in [*systems, column, "1 2 3\n", "b\n1\n2\n3\n", petsc_vector([1, 2, 3])]:
        assert_array_equal(read_rhs(save(data), 3), B)
    assert_array_equal(read_rhs(save(MTX), 3), A)
    assert_array_equal(read_rhs(save(FILES["problem.mat"]), 3, name="A"), A)
    assert optpc.read_matrix(save(MTX), return_rhs=True)[1] is None
    with pytest.raises(ValueError, match="3 x 1, and the matrix has 4 rows"):
        read_rhs(save(column), 4)
    with pytest.warns(optpc.ScalingWarning, match="return_rhs=True"):
        optpc.read_matrix(save(systems[3]))


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (mat({"K": A, "M": 2 * A}), "K"),
        (written(lambda stream: np.savez(stream, K=A, M=2 * A)), "K"),
        (petsc(A) + petsc(2 * A), "Mat1"),
        (zipped({"k.mtx": MTX, "m.mtx": b""}), "k.mtx"),
    ],
    ids=["mat", "npz", "petsc", "zip"],
)
def test_several_matrices_need_a_name(read, data, name):
    with pytest.raises(ValueError, match=f'name="{name}"'):
        read(data)
    with pytest.raises(ValueError, match=f'"{name}"'):
        read(data, name="other")
    assert_array_equal(read(data, name=name), A)


@pytest.mark.parametrize("matrix", [A * (1 + 2j), A > 0, A.astype("i2"), A.astype("f4")])
def test_other_types_of_number(read, matrix):
    for stored in (matrix, sp.csc_array(matrix)):
        assert_array_equal(read(mat({"A": stored})), matrix)
    assert_array_equal(read(written(lambda stream: np.save(stream, matrix))), matrix)


def test_petsc_builds(read):
    Z = A * (1 + 2j)
    assert_array_equal(read(petsc(Z, scalar=">c16")), Z)
    assert_allclose(read(petsc(A, scalar=">f4")), A, rtol=1e-7)
    assert_allclose(read(petsc(Z, scalar=">c8"), scalar="complex64"), Z, rtol=1e-7)
    mixed = petsc(Z, scalar=">c16") + petsc_vector([1, 2, 3]) + petsc_vector([1])
    assert_array_equal(read(mixed, return_rhs=True)[1], B)


def test_mat_73(read):
    for matrix in (A, A[:, :2] * (1 + 2j)):
        data = mat_73(lambda file, matrix=matrix: problem_73(file, matrix))
        for found, expected in zip(read(data, return_rhs=True), (matrix, B), strict=True):
            assert_array_equal(found, expected)
    with pytest.raises(ValueError, match="truncated"):
        read(data[:-9])
    with pytest.raises(ValueError, match="is text"):
        read(data, name="name")


def test_mat_73_opens_no_other_file_and_keeps_to_the_limit(read, save):
    def dataset(**keywords):
        def fill(file):
            file.create_dataset("A", dtype="f8", **keywords).attrs["MATLAB_class"] = "double"

        return mat_73(fill)

    with pytest.raises(ValueError, match="another file"):
        read(dataset(shape=(1, 1), external=[(str(save(bytes(8), "other")), 0, 8)]))
    with pytest.raises(ValueError, match="max_bytes="):
        read(dataset(shape=(10**6, 10**6), chunks=(9, 9)))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"delimiter": ";"}, 'delimiter=";" does not apply'),
        ({"name": "A"}, "does not apply"),
        ({"format": "xls"}, "format must be one of"),
        ({"skip_rows": -1}, "whole number"),
        ({"delimiter": "ab"}, "one character"),
        ({"encoding": "hex"}, "text encoding"),
        ({"encoding": "ascii"}, "not ascii text"),
        ({"max_bytes": 0}, "positive"),
    ],
)
def test_bad_keywords(read, keywords, message):
    with pytest.raises(ValueError, match=message):
        read(MTX, **keywords)


def test_the_options_and_atomic_writes_load_without_numpy():
    code = "import sys, optpc.io.atomic, optpc.io.options; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_real_files_read_and_agree(data_folder, suitesparse):
    found = {path.name: read_system(path) for path in (data_folder / "formats").iterdir()}
    for first, *others in [
        ("bcsstk01.rb", "bcsstk01.rsa"),
        ("can_24.psa", "can___24.mtx"),
        ("lp_afiro.mat", "lp_afiro.rra"),
        ("nist_ex1_freeformat.mtx", "windows_lineendings_nist_ex1_more_freeformat.mtx"),
        ("spd-real-int32-float64", "spd-real-int32-float32", "spd-real-int64-float64"),
    ]:
        for other in others:
            assert abs(found[first].matrix - found[other].matrix).max() == 0
            assert_array_equal(found[first].rhs, found[other].rhs)
    for name in ("west0067.rua", "illc1033.rra", "lp_afiro.rra"):
        assert abs(found[name].matrix - suitesparse(name[:-4])).max() < 1e-14
    hermitian = found["hpd-complex-int32-float64"].matrix.toarray()
    assert_array_equal(hermitian, hermitian.conj().T)
    assert hermitian.imag.any()


def test_real_tables(data_folder):
    folder = data_folder / "tables"
    for name, header in [("longley.csv", 0), ("winequality-red.csv", 0), ("CCCP.csv", 1)]:
        expected = np.loadtxt(folder / name, delimiter=",", skiprows=header, encoding="utf-8")
        assert_array_equal(optpc.read_matrix(folder / name), expected)
    with pytest.raises(ValueError, match="categorical=1"):
        optpc.read_matrix(folder / "abalone.csv")
    assert optpc.read_matrix(folder / "abalone.csv", categorical=1, target=-1).shape == (4177, 10)
    assert optpc.read_matrix(folder / "cpusmall.txt", return_rhs=False).shape == (8192, 12)


def test_an_archive_gives_right_hand_sides_that_fit_or_says_why_not(read):
    def archive(shape):
        stream, banner = io.BytesIO(), "%%MatrixMarket matrix array real general\n"
        with zipfile.ZipFile(stream, "w") as packed:
            packed.writestr("k/k.mtx", banner + "3 1\n1\n2\n3\n")
            packed.writestr("k/k_b.mtx", f"{banner}{shape[0]} {shape[1]}\n" + "7\n" * max(shape))
        return stream.getvalue()

    assert read(archive((1, 3)), return_rhs=True)[1].tolist() == [[7], [7], [7]]
    with pytest.warns(optpc.ScalingWarning, match="was left out"):
        assert read(archive((2, 1)), return_rhs=True)[1] is None

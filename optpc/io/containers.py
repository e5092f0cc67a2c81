"""Compression and archives, undone in memory and within the size limit."""

from __future__ import annotations

import gzip
import io
import re
import tarfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path, PurePosixPath

from optpc.io.contents import damage_reported, listing
from optpc.io.options import ReadOptions
from optpc.printable import quoted

_CHUNK = 1 << 20
_KEPT_WHILE_COUNTING = 32 << 20
_MOST_LAYERS = 4
# Unpacking up to `max_bytes` takes many seconds. So past this size, and `max_bytes` / 16, a stream
# is refused early if its compression ratio is far higher than that of numerical data.
_SUSPECT_BYTES, _SUSPECT_RATIO = 256 << 20, 500
_NOT_DATA = re.compile(r"(^|/)(__MACOSX/|\.[^/]*$|(readme|licen[cs]e)[^/]*$)", re.IGNORECASE)

Members = dict[str, Callable[[], bytes]]


@dataclass(frozen=True)
class Unpacked:
    """An unpacked file. `companion` is the file of right-hand sides from the same archive."""

    name: str
    data: bytes
    options: ReadOptions
    companion: Unpacked | None = None


def load(path: Path, options: ReadOptions) -> Unpacked:
    """The file, out of whatever it is packed in."""
    options.require_size(path.stat().st_size, "the file")
    with path.open("rb") as stream:
        buffer = io.BytesIO()
        # In pieces, since a pipe does not tell its size.
        while chunk := stream.read(_CHUNK):
            buffer.write(chunk)
            options.require_size(buffer.tell(), "the file")
    return _unpack(path.name, buffer.getvalue(), options, _MOST_LAYERS)


def _unpack(name: str, data: bytes, options: ReadOptions, depth: int) -> Unpacked:
    if depth < 0:
        raise ValueError(f"the file is packed more than {_MOST_LAYERS} times over; unpack it first")
    if codec := _codec(data):
        name = re.sub(r"\.(gz|bz2|xz)$", "", name, flags=re.IGNORECASE)
        return _unpack(name, _decompress(data, codec, options), options, depth - 1)
    if data[257:262] == b"ustar" and b"\0" in data[:257]:
        members = _tar_members(data)
    elif data.startswith(b"PK\x03\x04"):
        members = zip_members(data, options)
        if "[Content_Types].xml" in members or "mimetype" in members:
            raise ValueError("this is a spreadsheet or a document; save it as CSV")
        if members and all(key.endswith(".npy") for key in members):
            return Unpacked(name, data, options)
    else:
        return Unpacked(name, data, options)
    chosen, options = _choose_member(list(members), options)
    unpacked = _unpack(chosen, members[chosen](), options, depth - 1)
    rhs = f"{PurePosixPath(chosen).with_suffix('')}_b.mtx"
    if rhs in members:
        limit = ReadOptions(max_bytes=options.max_bytes)
        return replace(unpacked, companion=Unpacked(rhs, members[rhs](), limit))
    return unpacked


def _codec(data: bytes) -> str | None:
    if data.startswith((b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a", b"\x1f\x9d")):
        raise ValueError("only gzip, bzip2, xz, zip and tar are unpacked; unpack this file first")
    if data.startswith(b"\x1f\x8b"):
        return "gzip"
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", data):
        return "bz2"
    return "lzma" if data.startswith(b"\xfd7zXZ\0") else None


def _decompress(data: bytes, codec: str, options: ReadOptions) -> bytes:
    """A large file is unpacked twice, first only for its size, so a refusal costs no memory."""
    # Python can be built without bz2 and lzma.
    opener = gzip.open if codec == "gzip" else import_module(codec).open
    packed, kept, size = io.BytesIO(data), [], 0
    suspect = max(_SUSPECT_BYTES, options.max_bytes / 16)
    with opener(packed) as stream:
        while True:
            with damage_reported("the compressed file"):
                chunk = stream.read(_CHUNK)
            if not chunk:
                break
            size += len(chunk)
            if size > options.max_bytes or size > max(suspect, _SUSPECT_RATIO * packed.tell()):
                raise ValueError(
                    f"the file's {len(data):,} bytes unpack to {size:,} or more, which is past the "
                    f"limit. If that is as it should be, raise it, as in "
                    f"max_bytes={16 * int(options.max_bytes)}"
                )
            if size <= _KEPT_WHILE_COUNTING:
                kept.append(chunk)
    if size <= _KEPT_WHILE_COUNTING:
        return b"".join(kept)
    with opener(io.BytesIO(data)) as stream:
        return bytes(stream.read(size))


def zip_members(data: bytes, options: ReadOptions) -> Members:
    with damage_reported("the zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        files = [member for member in archive.infolist() if not member.is_dir()]
    options.require_size(sum(member.file_size for member in files), "the unpacked archive")

    def read(member: zipfile.ZipInfo) -> bytes:
        # For the other methods, zipfile unpacks without a bound, whatever size is declared.
        plain = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if not plain or member.flag_bits & 1:
            raise ValueError("the archive is encrypted or unusually compressed; unpack it first")
        with damage_reported("the zip archive"), archive.open(member) as stream:
            return stream.read(member.file_size + 1)

    return {member.filename: partial(read, member) for member in files}


def _tar_members(data: bytes) -> Members:
    files = []
    with damage_reported("the tar archive"), tarfile.open(None, "r:", io.BytesIO(data)) as archive:
        for member in archive:
            if member.size < 0:
                raise ValueError("a member has a negative size")
            if member.isfile() and not member.issparse():
                files.append(member)
        if data[archive.offset : archive.offset + 512] != bytes(512):
            raise ValueError("its end is missing")

    def read(member: tarfile.TarInfo) -> bytes:
        return data[member.offset_data : member.offset_data + member.size]

    return {member.name.removeprefix("./"): partial(read, member) for member in files}


def _choose_member(names: list[str], options: ReadOptions) -> tuple[str, ReadOptions]:
    paths = {name: PurePosixPath(name) for name in names if not _NOT_DATA.search(name)}
    if not paths:
        raise ValueError("the archive holds no data file")
    if options.name is not None:
        found = [name for name, path in paths.items() if options.name in (name, path.name)]
        if len(found) == 1:
            return found[0], replace(options, name=None)
    if len(paths) == 1:
        return next(iter(paths)), options
    # The SuiteSparse collection keeps the matrix in NAME/NAME.mtx or NAME/NAME.rb.
    found = [name for name, path in paths.items() if path.stem == path.parent.name]
    if len(found) == 1 and options.name is None:
        return found[0], options
    raise ValueError(
        f"the archive holds {listing([*paths])}. "
        f"Choose one, as in name={quoted(next(iter(paths)), 200)}"
    )

"""Compression and archives, undone as a stream and within the size limit."""

from __future__ import annotations

import gzip
import io
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, cast

from optpc.io.contents import damage_reported, listing
from optpc.io.options import ReadOptions
from optpc.spelling import option

CHUNK = 1 << 19
_START, _STREAM_BUFFER = 4096, 1 << 16
_KEPT_WHILE_COUNTING = 32 << 20
_MOST_LAYERS = 4
# Unpacking up to `max_bytes` takes many seconds. So past this size, and `max_bytes` / 16, a stream
# is refused early if its compression ratio is far higher than that of numerical data.
_SUSPECT_BYTES, _SUSPECT_RATIO = 256 << 20, 500
_NOT_DATA = re.compile(r"(^|/)(__MACOSX/|\.[^/]*$|(readme|licen[cs]e)[^/]*$)", re.IGNORECASE)

Chunks = Callable[[], Iterator[bytes]]
"""A file's bytes, from the start on every call."""


@dataclass(frozen=True)
class Unpacked:
    """An unpacked file. `companion` is the file of right-hand sides from the same archive."""

    name: str
    chunks: Chunks
    options: ReadOptions
    was_packed: bool = False
    companion: Unpacked | None = None

    @cached_property
    def start(self) -> bytes:
        """Enough of the file to tell its format and its encoding."""
        return as_stream(self.chunks()).read(_START)

    def whole(self) -> bytes:
        """A large file is unpacked twice, first only for its size, so a refusal costs no memory."""
        if self.was_packed:
            kept, size = [], 0
            for chunk in self.chunks():
                size += len(chunk)
                kept += [chunk] * (size <= _KEPT_WHILE_COUNTING)
            if size <= _KEPT_WHILE_COUNTING:
                return b"".join(kept)
        return joined(self.chunks())


class _ChunkReader(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest, self._position = chunks, memoryview(b""), 0

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(filter(None, self._chunks), b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        self._position += size
        return size


def as_stream(chunks: Iterator[bytes]) -> BinaryIO:
    return io.BufferedReader(_ChunkReader(chunks), _STREAM_BUFFER)


def joined(chunks: Iterator[bytes]) -> bytes:
    """Unlike `bytes.join`, this never holds the data twice."""
    buffer = io.BytesIO()
    buffer.writelines(chunks)
    return buffer.getvalue()


def load(path: Path, options: ReadOptions) -> Unpacked:
    """The file, out of whatever it is packed in."""
    options.require_size(path.stat().st_size, "the file")

    def chunks() -> Iterator[bytes]:
        size = 0
        with path.open("rb") as stream:
            while chunk := stream.read(CHUNK):
                size += len(chunk)
                options.require_size(size, "the file")
                yield chunk

    # A pipe can be read only once.
    source = chunks if path.is_file() else partial(iter, list(chunks()))
    return _unpack(Unpacked(path.name, source, options), _MOST_LAYERS)


def _unpack(file: Unpacked, depth: int) -> Unpacked:
    if depth < 0:
        raise ValueError(f"the file is packed more than {_MOST_LAYERS} times over; unpack it first")
    start, options = file.start, file.options
    if codec := _codec(start):
        name = re.sub(r"\.(gz|bz2|xz)$", "", file.name, flags=re.IGNORECASE)
        chunks = partial(_decompressed, file.chunks, codec, options)
        return _unpack(Unpacked(name, chunks, options, was_packed=True), depth - 1)
    if start[257:262] == b"ustar" and b"\0" in start[:257]:
        members = _tar_members(file.chunks)
    elif start.startswith(b"PK\x03\x04"):
        members = zip_members(file.whole(), options)
        if "[Content_Types].xml" in members or "mimetype" in members:
            raise ValueError("this is a spreadsheet or a document; save it as CSV")
        if members and all(key.endswith(".npy") for key in members):
            return file
    else:
        return file
    chosen, options = _choose_member(list(members), options)
    unpacked = _unpack(Unpacked(chosen, members[chosen], options, was_packed=True), depth - 1)
    rhs = f"{PurePosixPath(chosen).with_suffix('')}_b.mtx"
    if rhs in members:
        limit = ReadOptions(max_bytes=options.max_bytes)
        return replace(unpacked, companion=Unpacked(rhs, members[rhs], limit, was_packed=True))
    return unpacked


def _codec(data: bytes) -> str | None:
    if data.startswith((b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a", b"\x1f\x9d")):
        raise ValueError("only gzip, bzip2, xz, zip and tar are unpacked; unpack this file first")
    if data.startswith(b"\x1f\x8b"):
        return "gzip"
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", data):
        return "bz2"
    return "lzma" if data.startswith(b"\xfd7zXZ\0") else None


def _decompressed(source: Chunks, codec: str, options: ReadOptions) -> Iterator[bytes]:
    # Python can be built without bz2 and lzma.
    opener = gzip.open if codec == "gzip" else import_module(codec).open
    packed, size = as_stream(source()), 0
    suspect = max(_SUSPECT_BYTES, options.max_bytes / 16)
    with opener(packed) as stream:
        while True:
            with damage_reported("the compressed file"):
                chunk = stream.read(CHUNK)
            if not chunk:
                return
            size += len(chunk)
            if size > options.max_bytes or size > max(suspect, _SUSPECT_RATIO * packed.tell()):
                raise options.past_limit(f"{packed.tell():,} bytes of the file unpack to {size:,}")
            yield chunk


def zip_members(data: bytes, options: ReadOptions) -> dict[str, Chunks]:
    with damage_reported("the zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        files = [member for member in archive.infolist() if not member.is_dir()]
    options.require_size(sum(member.file_size for member in files), "the unpacked archive")

    def read(member: zipfile.ZipInfo) -> Iterator[bytes]:
        # For the other methods, zipfile unpacks without a bound, whatever size is declared.
        plain = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if not plain or member.flag_bits & 1:
            raise ValueError("the archive is encrypted or unusually compressed; unpack it first")
        with damage_reported("the zip archive"), archive.open(member) as stream:
            while chunk := stream.read(CHUNK):
                yield chunk

    return {member.filename: partial(read, member) for member in files}


class _ForwardOnly:
    """What `tarfile` needs to list an archive, on a stream that cannot go back."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self.tell, self.latest = stream, stream.tell, b""

    def read(self, size: int) -> bytes:
        self.latest = self._stream.read(size)
        return self.latest

    def seek(self, position: int) -> None:
        while position > self.tell() and self.read(min(position - self.tell(), CHUNK)):
            pass


def _tar_members(source: Chunks) -> dict[str, Chunks]:
    files, stream = [], _ForwardOnly(as_stream(source()))
    with damage_reported("the tar archive"), tarfile.open(None, "r:", cast(Any, stream)) as archive:
        for member in archive:
            if member.size < 0:
                raise ValueError("a member has a negative size")
            if member.isfile() and not member.issparse():
                files.append(member)
        # tarfile takes a missing or damaged header for the block of zeros that ends an archive.
        if stream.latest != bytes(tarfile.BLOCKSIZE):
            raise ValueError("its end is missing")
    # A compressed stream has its checksum at the end.
    while stream.read(CHUNK):
        pass

    def read(member: tarfile.TarInfo) -> Iterator[bytes]:
        start, end = member.offset_data, member.offset_data + member.size
        for chunk in source():
            if part := chunk[max(start, 0) : end]:
                yield part
            start, end = start - len(chunk), end - len(chunk)
            if end <= 0:
                return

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
        f"Choose one, as in {option('name', next(iter(paths)))}"
    )

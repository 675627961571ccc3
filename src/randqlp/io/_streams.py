"""Bytes and text from a file or a tar archive: unpacked within limits, decoded, cut into lines."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import tarfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import IO, Any

from randqlp._support import memory
from randqlp._support.text import listed
from randqlp.exceptions import FormatError
from randqlp.io import _common
from randqlp.io._common import Reading, quoted

#: A compressed file may expand to this size, and past it by at most this ratio.
FREE_EXPANSION = 64_000_000
MOST_RATIO = 200

#: The longest line of text, in characters.
LONGEST_LINE = 64_000_000

#: Enough of a file's start to tell its format.
HEAD_BYTES = 4096

_BLOCK_CHARACTERS = 2**20
_TAIL_CHARACTERS = 2**16

_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
}

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class _Limited(io.RawIOBase):
    """Decompressed bytes, until they outgrow the compressed ones that they came from."""

    def __init__(self, stream: IO[bytes], source: IO[bytes] | None) -> None:
        self._stream = stream
        self._source = source
        self._count = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._stream.read(min(len(buffer), _BLOCK_CHARACTERS))
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            raise FormatError(f"it is damaged or cut off ({error}). Fetch it again.") from None
        self._count += len(data)
        if self._source:
            require_modest(self._count, self._source.tell())
        buffer[: len(data)] = data
        return len(data)


def require_modest(expanded: int, compressed: int) -> None:
    if expanded > max(FREE_EXPANSION, MOST_RATIO * compressed):
        raise FormatError(
            f"it expands past {memory.format_bytes(FREE_EXPANSION)} at more than "
            f"{MOST_RATIO} times its size, which is the limit. If you trust it, "
            "decompress it first."
        )


def buffered(stream: IO[bytes], source: IO[bytes] | None = None) -> io.BufferedReader:
    """A stream whose start can be peeked at. If it expands from `source`, it is limited."""
    return io.BufferedReader(_Limited(stream, source), _BLOCK_CHARACTERS)


def decompressed(file: IO[bytes]) -> io.BufferedReader:
    """The contents of a file from its start, whether or not it is gzip, bzip2 or xz."""
    file.seek(0)
    start = file.read(6)
    file.seek(0)
    for magic, opener in _DECOMPRESSORS.items():
        if start.startswith(magic):
            return buffered(opener(file, "rb"), file)
    return buffered(file)


def refuse_endless(file: IO[bytes]) -> None:
    """Run ahead through a file that expands suspiciously, so that none of it is parsed in vain."""
    stream = decompressed(file)
    count = 0
    while count < FREE_EXPANSION / 16 or count > MOST_RATIO / 10 * file.tell():
        size = len(stream.read(_BLOCK_CHARACTERS))
        if not size:
            return
        count += size


def head(stream: io.BufferedReader) -> bytes:
    return stream.peek(HEAD_BYTES)[:HEAD_BYTES]


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Numbers are ASCII in every code page, so the choice can only affect labels.
_FALLBACK = "randqlp.windows-1252"
codecs.register_error(_FALLBACK, _as_windows_1252)


def encoding_of(start: bytes, reading: Reading) -> tuple[str, str]:
    """The codec and error handler for a file that begins like this."""
    if reading.encoding is not None:
        return reading.encoding, "strict"
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name, "strict"
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > len(start) / 4 > 4 * start[1 - offset :: 2].count(0):
            return name, "strict"
    return "utf-8-sig", _FALLBACK


def blocks(stream: io.BufferedReader, reading: Reading) -> Iterator[tuple[int, str]]:
    """Whole lines a block at a time, each block with the number of its first line."""
    text = io.TextIOWrapper(stream, *encoding_of(head(stream), reading))
    number = 1
    try:
        while block := text.read(_BLOCK_CHARACTERS):
            rest = text.readline(LONGEST_LINE)
            if len(rest) == LONGEST_LINE:
                line = number + block.count("\n")
                raise FormatError(f"a line is longer than {LONGEST_LINE} characters.", line)
            # Joined files repeat the byte-order mark, and DOS ends a file with Ctrl-Z.
            block = (block + rest).replace("\ufeff", "").rstrip("\x1a")
            if block.strip():
                yield number, block
            number += block.count("\n")
    except UnicodeError as error:
        raise FormatError(
            f"it is not valid {text.encoding} text ({error}). It may be cut off; if not, name "
            f"its encoding with {reading.option('encoding', 'NAME')}."
        ) from None


class Lines:
    """Text that is read line by line at first, and then in blocks."""

    def __init__(self, source: Iterator[tuple[int, str]]) -> None:
        self._source = self._watched(source)
        self._block = ""
        self._at = 0
        #: The number of the line that was read last.
        self.number = 0
        #: Whether that line had a line end.
        self.ended = True
        #: The end of the text that has been taken from the file so far.
        self.tail = ""

    def _watched(self, source: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
        for first, block in source:
            self.tail = block[-_TAIL_CHARACTERS:]
            yield first, block

    def next(self) -> str | None:
        """The next line without its end, or None at the end of the file."""
        if self._at >= len(self._block):
            first, self._block = next(self._source, (self.number + 1, ""))
            self.number = first - 1
            self._at = 0
            if not self._block:
                return None
        end = self._block.find("\n", self._at)
        self.ended = end >= 0
        if not self.ended:
            end = len(self._block)
        line = self._block[self._at : end]
        self._at = end + 1
        self.number += 1
        return line

    def rest(self) -> Iterator[tuple[int, str]]:
        """The blocks that have not been read."""
        if self._block[self._at :].strip():
            yield self.number + 1, self._block[self._at :]
        yield from self._source


_SPARSE = re.compile(r"(?i)\.(mtx|mm|rb|hb|[rcpi][suhzr][ae])")
_TABLE = re.compile(r"(?i)\.(csv|tsv)")

#: The most members that an archive may have.
MOST_MEMBERS = 10_000


@contextmanager
def _members(file: IO[bytes]) -> Iterator[tarfile.TarFile]:
    with tarfile.open(fileobj=decompressed(file), mode="r|") as archive:
        yield archive


def read_tar(
    file: IO[bytes], reading: Reading, text: Callable[[io.BufferedReader, str], Any]
) -> Any:
    """The main matrix of the archive, as `text` reads it."""
    names = []
    with _members(file) as archive:
        for count, member in enumerate(archive):
            if count >= MOST_MEMBERS:
                raise FormatError(f"it has more than {MOST_MEMBERS} members, which is the limit.")
            if member.isreg() and not member.issparse():
                names.append(member.name)
    name = _main(names, reading)
    with _members(file) as archive:
        member = next(each for each in archive if each.name == name and each.isreg())
        stream = archive.extractfile(member)
        assert stream is not None
        try:
            return text(buffered(stream), name)
        except FormatError as error:
            raise FormatError(error.located(f"in {quoted(name)}")) from None


def _main(names: list[str], reading: Reading) -> str:
    paths = {name: PurePosixPath(name) for name in names if "/._" not in f"/{name}"}
    short = [name for name, path in paths.items() if reading.key in (path.name, path.stem)]
    if len(short) == 1:
        return short[0]
    sparse_files = [name for name, path in paths.items() if _SPARSE.fullmatch(path.suffix)]
    sparse_files = sparse_files or [
        name for name, path in paths.items() if _TABLE.fullmatch(path.suffix)
    ]
    # The collection names the main file after its folder, and a right-hand side NAME_b.
    suffix = "_b" if reading.vector else ""
    sparse_files = [
        n for n in sparse_files if paths[n].stem == paths[n].parent.name + suffix
    ] or sparse_files
    if not sparse_files and reading.key is None:
        held = listed([quoted(name) for name in paths]) or "nothing"
        raise FormatError(f"it holds no Matrix Market, Rutherford-Boeing or CSV file, but {held}.")
    return _common.pick({name: repr(name) for name in paths}, sparse_files, reading)

"""Tar archives, as the SuiteSparse collection serves them. Nothing is unpacked to disk."""

import io
import re
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import IO, Any

from randqlp.exceptions import FormatError
from randqlp.io import _common, _streams
from randqlp.io._common import Reading, quoted

_SPARSE = re.compile(r"(?i)\.(mtx|mm|rb|hb|[rcpi][suhzr][ae])")
_TABLE = re.compile(r"(?i)\.(csv|tsv)")

#: The most members that an archive may have.
MOST_MEMBERS = 10_000


@contextmanager
def _members(file: IO[bytes]) -> Iterator[tarfile.TarFile]:
    with tarfile.open(fileobj=_streams.decompressed(file), mode="r|") as archive:
        yield archive


def read(file: IO[bytes], reading: Reading, text: Callable[[io.BufferedReader, str], Any]) -> Any:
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
            return text(_streams.buffered(stream), name)
        except FormatError as error:
            raise FormatError(error.located(f"in {quoted(name)}")) from None


def _main(names: list[str], reading: Reading) -> str:
    paths = {name: PurePosixPath(name) for name in names if "/._" not in f"/{name}"}
    short = [name for name, path in paths.items() if reading.key in (path.name, path.stem)]
    if len(short) == 1:
        return short[0]
    found = [name for name, path in paths.items() if _SPARSE.fullmatch(path.suffix)]
    found = found or [name for name, path in paths.items() if _TABLE.fullmatch(path.suffix)]
    # The collection names the main file after its folder, and a right-hand side NAME_b.
    suffix = "_b" if reading.vector else ""
    found = [n for n in found if paths[n].stem == paths[n].parent.name + suffix] or found
    if not found and reading.key is None:
        held = _common.listed([quoted(name) for name in paths]) or "nothing"
        raise FormatError(f"it holds no Matrix Market, Rutherford-Boeing or CSV file, but {held}.")
    return _common.pick({name: repr(name) for name in paths}, found, reading)

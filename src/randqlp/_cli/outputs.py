"""The files that a command writes: checked before the work, and written atomically."""

import csv
import io
import os
import re
import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
import scipy.io

from randqlp._support import atomic, figures
from randqlp._support.text import printable
from randqlp._support.types import NDArray

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}
MATRIX_FORMATS = (".npy", ".npz", ".mtx", ".mat", *_DELIMITERS)


def _same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return first.resolve() == second.resolve()


def check(inputs: list[str], outputs: Mapping[str, tuple[str | None, Collection[str]]]) -> None:
    """Refuse any output that could not be written. Each has its option, name and endings."""
    taken: dict[str, Path] = {}
    for option, (name, endings) in outputs.items():
        if name is None:
            continue
        path = Path(name)
        prefix = f"{option} {name}"
        _spare_inputs(path, prefix, inputs)
        if path.exists() and not path.is_file():
            raise ValueError(f"{prefix} is a folder or a device. Name a file.")
        if path.suffix.lower() not in endings:
            raise ValueError(f"{prefix}: the name must end in {', '.join(endings)}.")
        for other, earlier in taken.items():
            if _same(path, earlier):
                raise ValueError(f"{other} and {option} both name {name}. Give each its own file.")
        require_writable(path.resolve().parent, prefix)
        if path.exists() and not os.access(path, os.W_OK):
            raise ValueError(f"{prefix} is read-only. Choose another name.")
        if path.suffix.lower() in figures.FORMATS:
            figures.require()
        taken[option] = path


def _spare_inputs(path: Path, prefix: str, inputs: list[str]) -> None:
    for source in map(Path, inputs):
        if _same(path, source) or source.resolve() in path.resolve().parents:
            raise ValueError(f"{prefix} would overwrite the input {source}. Choose another name.")


def require_writable(folder: Path, what: str) -> None:
    if not folder.is_dir():
        raise ValueError(f"{what}: the folder {folder} does not exist. Create it first.")
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"{what}: cannot write in {folder} ({error.strerror}).") from None


def write_table(
    path: str, matrix: NDArray, name: str, rows: list[str] | None, columns: list[str]
) -> None:
    """The same with its names, in the formats that can hold them."""
    delimiter = _DELIMITERS.get(Path(path).suffix.lower())
    if delimiter is None:
        return write_matrix(path, matrix, name)
    with atomic.replacing(path) as stream:
        text = io.TextIOWrapper(stream, "utf-8", "backslashreplace", newline="")
        writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
        writer.writerow([""] * (rows is not None) + [*map(_as_text, columns)])
        for i, row in enumerate(matrix):
            cells = (repr(value).strip("()") for value in row.tolist())
            writer.writerow([*([] if rows is None else [_as_text(rows[i])]), *cells])
        text.detach()


def _as_text(name: str) -> str:
    """A spreadsheet runs a cell that starts like a formula. An apostrophe makes it text."""
    name = printable(name)
    formula = re.match(r"\s*[-=+@]", name) and not re.fullmatch(r"-[0-9.]+", name)
    return f"'{name}" if formula else name


def write_matrix(path: str, matrix: NDArray, name: str) -> None:
    """Write an array with every digit, in the format that the file's ending names."""
    ending = Path(path).suffix.lower()
    columns = matrix[:, None] if matrix.ndim == 1 else matrix
    with atomic.replacing(path) as stream:
        if ending == ".npy":
            np.save(stream, matrix)
        elif ending == ".npz":
            np.savez(stream, **{name: matrix})  # type: ignore[arg-type]
        elif ending == ".mat":
            scipy.io.savemat(stream, {name: columns})
        elif ending == ".mtx":
            field = "complex" if columns.dtype.kind == "c" else "real"
            header = "%%MatrixMarket matrix array {} general\n{} {}".format(field, *columns.shape)
            entries = columns.reshape(-1, 1, order="F")
            parts = [entries.real, entries.imag] if field == "complex" else [entries]
            np.savetxt(stream, np.hstack(parts), "%.17g", header=header, comments="")
        elif columns.size:
            cell = "%.17g%+.17gj" if columns.dtype.kind == "c" else "%.17g"
            np.savetxt(stream, columns, [cell] * columns.shape[1], _DELIMITERS[ending])

"""The file format of a saved factorization. docs/files.md describes it."""

import math
import os
import zipfile
from typing import NamedTuple

import numpy as np

from randqlp._backends.numpy import NUMPY
from randqlp._kernels import tiling
from randqlp._qlp.factorization import Factorization
from randqlp._scaling import column_scaling
from randqlp._support import atomic, checks, npy
from randqlp._support.types import NDArray

VERSION = 1
_MARKER = "randqlp_format"


class Stored(NamedTuple):
    """What a file holds."""

    Q: NDArray
    L: NDArray
    P: NDArray
    residual: float
    complete: bool
    A: NDArray | None = None  #: only if it is badly scaled


def matrix_needed(f: Factorization) -> NDArray | None:
    """A itself, if Q, L and P alone would solve less accurately than `f` does."""
    if f.matrix is not None or f.qr is None or f.column_norms is None:
        return f.matrix
    uneven = NUMPY.is_uneven(f.column_norms, column_scaling.EVEN_COLUMNS)
    return f.qr.left.apply(np.triu(f.qr.T)) if uneven else None


def write(path: str | os.PathLike[str], stored: Stored) -> None:
    with atomic.replacing(path) as stream:
        members = {name: value for name, value in stored._asdict().items() if value is not None}
        np.savez(stream, randqlp_format=VERSION, **members)


def is_saved_result(path: str | os.PathLike[str]) -> bool:
    """Whether a file claims to be a saved factorization."""
    try:
        with zipfile.ZipFile(path) as archive:
            return f"{_MARKER}.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile, ValueError, NotImplementedError):
        return False


class _NotReadableError(ValueError):
    """The file is intact, but is not one that this version reads."""


def read(path: str | os.PathLike[str]) -> Stored:
    name = os.fspath(path)
    with open(path, "rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                return _read_archive(archive)
        except _NotReadableError as error:
            raise ValueError(f"{name} {error}") from None
        except npy.ARCHIVE_ERRORS as error:
            raise ValueError(
                f"{name} is damaged, or is not a saved factorization ({error}). "
                "Restore it from a copy, or factor the matrix and save it again."
            ) from None


def _read_archive(archive: zipfile.ZipFile) -> Stored:
    if f"{_MARKER}.npy" not in archive.namelist():
        raise _NotReadableError(
            "is not a saved factorization: it has no format version. "
            "For a matrix in an .npz file, use randqlp.io.read_matrix."
        )
    version = npy.read_member(archive, f"{_MARKER}.npy")
    if version.shape != () or version.dtype.kind not in "iu" or version < 1:
        raise ValueError("its format version is not a positive integer")
    if version > VERSION:
        raise _NotReadableError(
            f"has format version {version}, from a newer randqlp; this one reads up to "
            f"version {VERSION}. Upgrade randqlp."
        )
    names = Stored._fields if "A.npy" in archive.namelist() else Stored._fields[:-1]
    members = (npy.read_member(archive, f"{name}.npy") for name in names)
    Q, L, P, residual, complete, *A = (
        a.astype(a.dtype.newbyteorder("="), copy=False) for a in members
    )
    if residual.shape or complete.shape or (residual.dtype.kind, complete.dtype.kind) != ("f", "b"):
        raise ValueError("residual or complete has the wrong type")
    stored = Stored(Q, L, P, float(residual), bool(complete), *A)
    _validate(stored)
    return stored


def _validate(stored: Stored) -> None:
    Q, L, P, residual, complete, A = stored
    if not Q.dtype == L.dtype == P.dtype == checks.working_dtype(L.dtype):
        raise ValueError("Q, L and P do not share a floating type")
    if not Q.ndim == L.ndim == P.ndim == 2:
        raise ValueError("Q, L and P are not all matrices")
    r = len(L)
    full = min(len(Q), len(P))
    if not Q.shape[1] == L.shape[1] == P.shape[1] == r <= full or (complete and r != full):
        raise ValueError("the shapes of Q, L and P do not fit together")
    if A is not None and not (complete and A.shape == (len(Q), len(P)) and A.dtype == L.dtype):
        raise ValueError("A does not fit Q, L and P")
    for name, factor in zip("QLPA", (Q, L, P) if A is None else (Q, L, P, A), strict=False):
        checks.finite(factor, name)
    if any(np.triu(L[rows], rows.start + 1).any() for rows in tiling.by_width(r, 256)):
        raise ValueError("L is not lower triangular")
    if not (math.isfinite(residual) and residual >= 0):
        raise ValueError("the residual is not a norm")

"""Principal components of data with missing cells, which are NaN.

The mean and k components are fitted to the cells that are present. Each round fills the gaps from
the last fit, and takes one step of subspace iteration from its left vectors. No round raises the
error on the cells that are present.
"""

from collections.abc import Callable

import numpy as np

from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays, tiling
from randqlp._operators import dense
from randqlp._operators.base import Options
from randqlp._qlp import algorithm1, truncation
from randqlp._support import checks, progress
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray
from randqlp._support.warn import warn
from randqlp.exceptions import FitWarning

# The rounds end once they move the gaps by 1e-3 of the error on the other cells, or by rounding.
_SETTLED = 1e-3

# A component joins the fit once its singular value is 10 times the last move of the gaps. Any
# sooner, it could take the error in the filled cells for data, and would keep it there.
_CLEAR = 10

# If each round leaves 99% of the distance, 1000 of them reach that.
_MOST_ROUNDS = 1000

# A row's cells determine its scores if the Gram matrix of their loadings has no value below 1e-10.
_LEAST_SEEN = 1e-10


def fewest_present(missing: NDArray) -> tuple[int, int]:
    """The fewest cells that any row has, and any column."""
    return int((~missing).sum(axis=1).min()), int((~missing).sum(axis=0).min())


def require_enough(
    missing: NDArray, k: int, row: Callable[[int], str] = str, column: Callable[[int], str] = str
) -> None:
    """A row has k scores to determine. A column has k loadings and a mean."""
    for what, name, axis, least in ("row", row, 1, k), ("column", column, 0, k + 1):
        counts = missing.shape[axis] - np.count_nonzero(missing, axis=axis)
        if (short := np.flatnonzero(counts < least)).size:
            more = f", and so do {len(short) - 1} more" if len(short) > 1 else ""
            raise ValueError(
                f"For {k} components each {what} needs {least} values, but {what} {name(short[0])} "
                f"has too few ({counts[short[0]]}){more}. Leave such {what}s out, or ask for fewer "
                "components."
            )
    if k >= min(len(missing) - 1, missing.shape[1]):
        raise ValueError(f"{k} components fit any values in the gaps. Ask for fewer.")


def filled(X: NDArray, missing: NDArray, k: int, rng: np.random.Generator) -> NDArray:
    """A copy of X in double precision, with its gaps filled by the fit."""
    checks.finite(Y := np.ascontiguousarray(np.where(missing, 0, X), float), "X")
    offset = Y.sum(axis=0) / np.count_nonzero(~missing, axis=0)
    np.subtract(Y, offset, out=Y, where=~missing)
    Y /= (unit := arrays.norm(Y) or 1.0)
    rounding = checks.ROUNDING * NUMPY.eps(checks.working_dtype(X.dtype))
    means = _settle(Y, np.flatnonzero(missing), k, rounding, rng)
    Y *= unit
    Y += offset + unit * means
    np.copyto(Y, X, where=~missing)
    return Y


def _settle(
    Y: NDArray, gaps: NDArray, k: int, rounding: float, rng: np.random.Generator
) -> NDArray:
    """Fill the `gaps` of the centred Y, whose norm is one. Return the means that were taken off."""
    (m, n), cells, fit = Y.shape, Y.reshape(-1), np.empty_like(Y)
    width = min(k + tuning.least_oversample // 2, m, n)
    P = NUMPY.qr(NUMPY.random(n, width, Y.dtype, rng, gaussian=True))[0]
    means, used, change = np.zeros(n), 1, 1.0
    for done in range(_MOST_ROUNDS):
        progress.step(f"filling the gaps, round {done + 1}")
        with progress.listening(None):
            f = algorithm1.from_basis(dense.InMemory(Y, Options(rng)), P)
            (U, s, V), P = truncation.small_svd(NUMPY, f.T), f.right.matrix()
            used = max(used, int(np.count_nonzero(s[:k] > _CLEAR * change)))
            arrays.matmul(f.left.apply(U[:, :used] * s[:used]), (P @ V[:, :used]).T, out=fit)
        new = fit.reshape(-1)[gaps]
        change, cells[gaps] = arrays.norm(new - cells[gaps]), new
        error = arrays.norm(np.subtract(fit, Y, out=fit))
        Y -= (shift := Y.mean(axis=0))
        means += shift
        is_whole = used == k or s[used] <= _CLEAR * rounding
        if done > 1 and is_whole and change <= max(_SETTLED * error, rounding):
            return means
    warn(
        f"Filling the gaps did not converge in {_MOST_ROUNDS} rounds, so the other cells may not "
        "determine them. Ask for fewer components, or leave out the emptiest rows and columns."
    )
    return means


def scores(X: NDArray, mean: NDArray, Vh: NDArray) -> NDArray:
    """For each row, the least-squares fit of its cells that are present by the components `Vh`."""
    V, k = Vh.T.astype(float), len(Vh)
    found, is_determined = np.empty((len(X), k)), True
    for rows in tiling.by_width(len(X), max(tuning.cached_entries // max(k * k, len(V)), 1)):
        present = ~np.isnan(block := X[rows] - mean.astype(float))
        sums, weights = np.where(present, block, 0) @ V, present.astype(float)
        values, W = np.linalg.eigh(np.stack([weights @ (V * V[:, [j]]) for j in range(k)], axis=1))
        seen = values > _LEAST_SEEN
        along = np.vecdot(W.mT, sums[:, None]) * seen / np.where(seen, values, 1)
        found[rows], is_determined = (
            np.vecdot(W, along[:, None]),
            is_determined and bool(seen.all()),
        )
    if not is_determined:
        warn(
            "Some rows have too few values to determine their scores, and get the smallest scores "
            "that fit. Leave such rows out, or use fewer components.",
            FitWarning,
        )
    return found

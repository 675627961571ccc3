"""Principal components of data with missing values, which are NaN.

The model is Tipping and Bishop's probabilistic PCA. A row is::

    x = mean + V t + e,     t ~ N(0, diag(signal)),     e ~ N(0, noise I)

where V has k orthonormal columns. EM maximizes the likelihood of the cells that are present. For a
row whose present cells are y, less their means, and whose rows of V are V_o, the E step is::

    K = V_o^T V_o + diag(noise / signal),     E[t] = K^-1 V_o^T y,     cov(t) = noise K^-1

So the noise shrinks the scores, the more the fewer cells determine them. Scores that are fitted by
least squares follow the noise, and fill the missing cells worse than the column means do.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from randqlp._backends.numpy import NUMPY, eigh
from randqlp._kernels import arrays, tiling
from randqlp._operators import dense
from randqlp._operators.base import Options
from randqlp._qlp.request import Request
from randqlp._stats import principal
from randqlp._support import checks, progress
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray
from randqlp._support.warn import warn
from randqlp._svd import truncation
from randqlp.exceptions import FitWarning

# EM ends once a step adds less than 1e-6 to the log-likelihood for each cell, and less than 1% to
# each signal. A signal that is still far too small can grow with little gain in the likelihood.
_LEAST_GAIN = 1e-6
_MOST_GROWTH = 1.01

# If each step leaves 99% of the distance, 1000 of them reach that.
_MOST_STEPS = 1000

# No signal falls below 1e-4 of the noise, so that it can grow again within a few steps.
_LEAST_SIGNAL = 1e-4

# With next to no noise, K can be singular to roundoff. Its diagonal is raised by this share.
_RIDGE = 1e-14

# A component with 5% of the variance or more is doubtful if the filled cells carry a fifth of it,
# and more than cells that were missing at random would: by a quarter, and by 3 standard deviations.
_LEAST_SHARE = 0.05
_MOST_FILLED = 0.2
_MOST_EXCESS = 1.25
_MOST_DEVIATIONS = 3

# So is the whole fit if the filled cells move the means by 2% of the variance, and beyond chance.
_MOST_SHIFT = 0.02

# A fill is called worse than the column means once its error is a tenth larger.
_MOST_ERROR = 1.1

# A leverage within 1e-10 of one is roundoff, and says nothing of that error.
_LEAST_UNEXPLAINED = 1e-10


class Model(NamedTuple):
    mean: NDArray  #: (n,)
    V: NDArray  #: (n, k)
    signal: NDArray  #: (k,), the variance of each component beyond the noise
    noise: float


class Posterior(NamedTuple):
    """What the cells that are present say of the scores of some rows."""

    scores: NDArray  #: (rows, k)
    covariances: NDArray  #: (rows, k, k)
    log_likelihoods: NDArray  #: (rows,)


def fewest_present(missing: NDArray) -> tuple[int, int]:
    """The fewest cells that any row has, and any column."""
    return int((~missing).sum(axis=1).min()), int((~missing).sum(axis=0).min())


def require_enough(
    missing: NDArray, k: int, row: Callable[[int], str] = str, column: Callable[[int], str] = str
) -> None:
    """A row has k scores to determine. A column has k loadings and a mean."""
    for what, name, axis, least in ("row", row, 1, k), ("column", column, 0, k + 1):
        counts = missing.shape[axis] - np.count_nonzero(missing, axis=axis)
        short = np.flatnonzero(counts < least)
        if short.size:
            more = f", and so do {len(short) - 1} more" if len(short) > 1 else ""
            raise ValueError(
                f"For {k} components each {what} needs {least} values, but {what} {name(short[0])} "
                f"has too few ({counts[short[0]]}){more}. Leave such {what}s out, or ask for fewer "
                "components."
            )
    if k >= min(len(missing) - 1, missing.shape[1]):
        raise ValueError(f"{k} components fit any values in the missing cells. Ask for fewer.")


def fit(X: NDArray, k: int, rng: np.random.Generator) -> tuple[principal.Components, NDArray]:
    """The components and the mean, in double precision.

    The singular values and norms are those that the model expects of the complete data.
    """
    m, n = X.shape
    present = ~np.isnan(X)
    Y = np.ascontiguousarray(np.where(present, X, 0), float)
    checks.finite(Y, "X")
    offset = Y.sum(axis=0) / np.count_nonzero(present, axis=0)
    np.subtract(Y, offset, out=Y, where=present)
    unit = arrays.norm(Y) / math.sqrt(Y.size)
    Y /= unit or 1.0

    model, scores = _maximized(Y, present, _start(Y, k, rng))
    if unit:
        _warn_if_doubtful(Y, present, model, scores)

    s = unit * np.sqrt(m * (model.signal + model.noise))
    rest = unit * math.sqrt(m * (n - k) * model.noise)
    Vh = np.ascontiguousarray(truncation.rephased(NUMPY, model.V)[0].T)
    return principal.Components(s, Vh, math.hypot(*s, rest), rest), offset + unit * model.mean


def _start(Y: NDArray, k: int, rng: np.random.Generator) -> Model:
    """From the PCA of Y, whose missing cells hold their columns' mean of zero."""
    m, n = Y.shape
    leading = principal.by_truncation(dense.InMemory(Y, Options(rng)), Request(rng, k))
    noise = leading.rest**2 / (m * (n - k))
    return _model(np.zeros(n), leading.Vh.T, leading.s**2 / m - noise, noise)


def _model(mean: NDArray, V: NDArray, signal: NDArray, noise: float) -> Model:
    """A model with positive variances, for data of unit size."""
    noise = max(noise, checks.EPS["d"] ** 2)
    return Model(mean, V, np.maximum(signal, _LEAST_SIGNAL * noise), noise)


def _maximized(Y: NDArray, present: NDArray, model: Model) -> tuple[Model, NDArray]:
    """The model of the greatest likelihood, and the scores of the rows."""
    least_gain = _LEAST_GAIN * np.count_nonzero(present)
    before = -math.inf
    for step in range(_MOST_STEPS):
        progress.step(f"fitting the cells that are present, step {step + 1}")
        with progress.listening(None):
            following, scores, likelihood = _em_step(Y, present, model)
        is_growing = (following.signal > _MOST_GROWTH * model.signal).any()
        gain = likelihood - before
        if gain <= 0 or (gain <= least_gain and not is_growing):  # only roundoff can make it fall
            break
        model = following
        before = likelihood
    else:
        warn(
            f"The fit of the incomplete data did not converge in {_MOST_STEPS} steps, so the cells "
            "that are present may not determine it. Ask for fewer components, or leave out the "
            "emptiest rows and columns."
        )
    return model, scores


def _em_step(Y: NDArray, present: NDArray, model: Model) -> tuple[Model, NDArray, float]:
    """The next model; and the scores and log-likelihood under this one. Y is 0 where missing."""
    m, n = Y.shape
    k = len(model.signal)
    deviations = np.sqrt(model.signal)

    # E step, for z = t / deviations. Column j sums over the rows in which it is present.
    Z = np.ones((m, k + 1))
    moments = np.zeros((n, k + 1, k + 1))
    uncertainties = np.zeros((n, k, k))
    covariance = np.zeros((k, k))
    likelihood = 0.0
    for rows, weights, posterior in _posteriors(Y, present, model):
        Z[rows, :k] = posterior.scores / deviations
        covariances = posterior.covariances / np.outer(deviations, deviations)
        moments += _weighted_sums(weights.T, _outer_products(Z[rows]))
        uncertainties += _weighted_sums(weights.T, covariances)
        covariance += covariances.sum(axis=0) / m
        likelihood += posterior.log_likelihoods.sum()
    moments[:, :k, :k] += uncertainties

    # M step: regress each column on z and a constant.
    coefficients = np.vecdot(_inverse(moments)[0], (Y.T @ Z)[:, None, :])
    W = coefficients[:, :k]
    residuals = Z @ coefficients.T
    residuals -= Y
    residuals *= present
    squares = arrays.norm(residuals) ** 2 + np.einsum("ja,jab,jb->", W, uncertainties, W)
    noise = squares / np.count_nonzero(present)

    # The mean and covariance of z are fitted too, and moved into the model. Without this
    # parameter expansion, a step corrects a signal by only the share noise / signal.
    centre = Z[:, :k].mean(axis=0)
    centred = Z[:, :k] - centre
    variances, axes = eigh(covariance + centred.T @ centred / m)
    V, s, _ = np.linalg.svd(W @ (axes * np.sqrt(variances)), full_matrices=False)
    following = _model(coefficients[:, k] + W @ centre, V, s**2, noise)
    return following, Z[:, :k] * deviations, likelihood


def _posteriors(
    X: NDArray, present: NDArray, model: Model
) -> Iterator[tuple[slice, NDArray, Posterior]]:
    """For each block of rows: where it lies, its mask as numbers, and the E step."""
    mean, V, signal, noise = model
    n, k = V.shape
    loadings = _outer_products(V)
    height = max(tuning.cached_entries // max(k * k, n), tuning.least_product_rows)
    for rows in tiling.by_width(len(X), height):
        weights = present[rows].astype(float)
        Y = np.where(present[rows], X[rows] - mean, 0)
        inverses, log_determinants = _inverse(
            _weighted_sums(weights, loadings) + np.diag(noise / signal)
        )
        scores = np.vecdot(inverses, (Y @ V)[:, None, :])

        # The density of N(0, C) at y, for C = V_o diag(signal) V_o^T + noise I.
        Y -= scores @ V.T * weights
        distances = np.vecdot(Y, Y) / noise + scores**2 @ (1 / signal)
        log_determinants += np.log(signal / noise).sum()
        log_determinants += weights.sum(axis=1) * math.log(2 * math.pi * noise)
        likelihoods = -(distances + log_determinants) / 2
        yield rows, weights, Posterior(scores, noise * inverses, likelihoods)


def _outer_products(rows: NDArray) -> NDArray:
    return rows[:, :, None] * rows[:, None, :]


def _weighted_sums(weights: NDArray, matrices: NDArray) -> NDArray:
    """For each row of weights, that combination of a stack of matrices."""
    return np.tensordot(weights, matrices, axes=1)


def _inverse(K: NDArray) -> tuple[NDArray, NDArray]:
    """The inverses and log-determinants of a stack of positive definite matrices, in any units."""
    roots = np.sqrt(K.diagonal(axis1=1, axis2=2))
    scales = _outer_products(roots)
    unit = K / scales + _RIDGE * np.eye(K.shape[1])
    log_determinants = np.linalg.slogdet(unit).logabsdet + 2 * np.log(roots).sum(axis=1)
    return np.linalg.inv(unit) / scales, log_determinants


def _warn_if_doubtful(Y: NDArray, present: NDArray, model: Model, scores: NDArray) -> None:
    """Y is centred by the cells that are present."""
    counts = np.count_nonzero(present, axis=0)
    missing = len(Y) - counts
    variances = np.einsum("ij,ij->j", Y, Y) / counts
    # If cells are missing at random, the mean of the rest is off by this much, squared.
    by_chance = variances @ (missing / len(Y) / counts)
    most_shift = max(_MOST_SHIFT * variances.sum(), _MOST_DEVIATIONS**2 * by_chance)
    if missing @ _fill_variances(Y, present, model) > _MOST_ERROR**2 * (missing @ variances):
        warn(
            "The components predict a cell that is left out worse than its column's mean does, so "
            "do not trust the filled cells. The fit takes the noise to be alike in all columns. "
            "Scale them to one size first, or ask for fewer components.",
            FitWarning,
        )
    elif model.mean @ model.mean > most_shift or _rests_on_fill(present, model, scores):
        warn(
            "The filled cells carry much of a leading component, so its direction and its share of "
            "the variance rest on the model more than on the data. That happens where series start "
            "late or end early. Compare a fit without the emptiest columns, or without those rows.",
            FitWarning,
        )


def _fill_variances(Y: NDArray, present: NDArray, model: Model) -> NDArray:
    """For each column, the mean squared error of predicting a cell from the rest of its row.

    As in any regression, that error is the residual over 1 - h, for the cell's leverage h.
    """
    squares = np.zeros(len(model.V))
    loadings = _outer_products(model.V)
    for rows, weights, posterior in _posteriors(Y, present, model):
        residuals = Y[rows] - model.mean - posterior.scores @ model.V.T
        leverages = np.tensordot(posterior.covariances / model.noise, loadings, ((1, 2), (1, 2)))
        is_known = weights * (1 - leverages) > _LEAST_UNEXPLAINED
        errors = np.divide(residuals, 1 - leverages, out=np.zeros_like(residuals), where=is_known)
        squares += np.einsum("ij,ij->j", errors, errors)
    return squares / np.count_nonzero(present, axis=0)


def _rests_on_fill(present: NDArray, model: Model, scores: NDArray) -> bool:
    """Whether the missing cells hold too much of the sum of squares of a large component."""
    total = model.signal.sum() + len(model.V) * model.noise
    is_large = model.signal + model.noise >= _LEAST_SHARE * total
    by_row = (scores / arrays.column_norms(scores).clip(min=checks.EPS["d"] ** 2)) ** 2
    by_column = model.V**2
    filled = (by_row * (~present @ by_column)).sum(axis=0)
    rate = 1 - present.mean()
    deviation = np.sqrt(rate * (1 - rate) * (by_row**2).sum(axis=0) * (by_column**2).sum(axis=0))
    by_chance = np.maximum(_MOST_EXCESS * rate, rate + _MOST_DEVIATIONS * deviation)
    return bool((is_large & (filled > np.maximum(_MOST_FILLED, by_chance))).any())


def model_of(components: principal.Components, mean: NDArray, m: int) -> Model:
    """The model that has these components in m rows. It inverts the last step of `fit`."""
    k, n = components.Vh.shape
    noise = components.rest**2 / (m * (n - k)) if k < n else 0.0
    signal = components.s.astype(float) ** 2 / m - noise
    return positive(Model(mean, components.Vh.T, signal, noise))


def positive(model: Model) -> Model:
    """In double precision, and with no variance of zero, as exact data or a constant would give."""
    size = float(model.signal.max(initial=0) + model.noise) or 1.0
    scaled = _model(model.mean, model.V, model.signal / size, model.noise / size)
    return Model(
        model.mean.astype(float), model.V.astype(float), size * scaled.signal, size * scaled.noise
    )


def scores(X: NDArray, model: Model) -> NDArray:
    """The expected scores of each row. A complete row has its plain projection, as in any PCA."""
    present = ~np.isnan(X)
    counts = np.count_nonzero(present, axis=1)
    if counts.min() < len(model.signal):
        warn(
            "Some rows have too few values to determine their scores, and get the most likely "
            "ones. Leave such rows out, or use fewer components.",
            FitWarning,
        )
    expected = np.vstack([posterior.scores for *_, posterior in _posteriors(X, present, model)])
    is_complete = counts == X.shape[1]
    expected[is_complete] = (X[is_complete] - model.mean) @ model.V
    return expected


def log_likelihoods(X: NDArray, model: Model) -> NDArray:
    """For each row, that of the cells that are present."""
    blocks = _posteriors(X, ~np.isnan(X), model)
    return np.concatenate([posterior.log_likelihoods for *_, posterior in blocks])

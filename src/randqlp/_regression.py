"""Linear regression: least squares on a design matrix, and the statistics of the fit.

The design is X with a column of ones before it, and its rows times the roots of the weights. A
ridge penalty adds the rows of sqrt(ridge) I, for every column but the ones.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

from randqlp._backends.base import Backend
from randqlp._backends.numpy import NUMPY
from randqlp._backends.sparse import SPARSE
from randqlp._kernels import arrays
from randqlp._operators import select
from randqlp._result.regression import Regression
from randqlp._solvers import errors, least_squares, sparse, units
from randqlp._solvers.cutoff import Cutoff
from randqlp._solvers.least_squares import Factors, Rule
from randqlp._support import checks, memory, progress, text
from randqlp._support.types import NDArray, Real
from randqlp._support.warn import warn
from randqlp.exceptions import FitWarning

INTERCEPT = "intercept"

# A row is called an outlier only if Gaussian noise would give one in fewer than this share of fits.
_FALSE_ALARMS = 1e-3

# With fewer degrees of freedom than this, every row decides much of the fit.
_LEAST_FREEDOM = 3

# A leverage this near to one is that of a row with a coefficient of its own, such as the only row
# of a category. Residuals this small beside y are rounding. Neither says anything about a row.
_ROUNDING = 1e-10


class Data(NamedTuple):
    """A regression's checked arguments. X is an array, or sparse in compressed rows."""

    X: Any
    y: NDArray
    weights: NDArray | None
    ridge: float
    intercept: bool
    names: list[str]  #: of the coefficients
    labels: Sequence[Any]  #: of the rows


class _Fit(NamedTuple):
    x: NDArray
    unit_errors: NDArray
    rank: int
    zeroed: NDArray
    rows: NDArray  #: those that may dominate
    leverages: NDArray


def regress(
    X: Any, y: Any, *, weights: Any = None, ridge: Real = 0, intercept: bool = False
) -> Regression:
    """Fit y by the columns of X, with standard errors, for any rank.

    It minimizes ``sum(weights * (y - c - X @ b)**2) + ridge * sum(b**2)``. The rank is decided
    as `linalg.lstsq` decides it, so the columns may be in unlike units.

    Parameters
    ----------
    X : (m, n) array, sparse matrix or data frame
        A frame's columns name the coefficients. A vector is one column.
    y : (m,) array or series
    weights : (m,) array or series, optional
        Inversely proportional to each row's variance. A row of weight zero is not counted.
    ridge : float
        The penalty, as scikit-learn's ``Ridge(alpha=...)``. The standard errors are then posterior
        standard deviations, for the Gaussian prior that the penalty stands for.
    intercept : bool
        Fit the constant c too. It is never penalized.

    Returns
    -------
    Regression

    Raises
    ------
    ValueError
        If the lengths or the indexes differ, a number is not finite, or a weight is negative.
    TypeError
        If the data are complex, or are not numbers.

    Warns
    -----
    FitWarning
        If no degrees of freedom are left, so that there are no standard errors.
    UnitsWarning
        If a column is so much smaller than the largest that it is taken as zero.

    Examples
    --------
    >>> import randqlp
    >>> print(randqlp.regress([1, 2, 3, 4], [2.1, 3.9, 6.2, 7.8], intercept=True))
               estimate  std. error       t        p
    intercept      0.15       0.248  0.6049    0.607
    x1             1.94     0.09055   21.42  0.00217
    <BLANKLINE>
    R^2                 0.995661
    residual std. dev.  0.2025 on 2 degrees of freedom
    """
    indexes = [each.index for each in (X, y, weights) if hasattr(each, "iloc")]
    names = _column_names(X)
    found = fit(checked(X, y, weights, ridge, intercept, names, indexes))
    if not found.degrees_of_freedom:
        warn(no_freedom(found), FitWarning)
    return found


def no_freedom(found: Regression) -> str:
    return (
        f"No degrees of freedom are left, so there are no standard errors: a fit of rank "
        f"{found.rank} meets every row exactly. Use more rows, fewer columns, or a ridge penalty."
    )


def _column_names(X: Any) -> list[str] | None:
    if hasattr(X, "columns"):
        return [*map(str, X.columns)]
    return [str(X.name)] if hasattr(X, "iloc") and X.name is not None else None


def checked(
    X: Any,
    y: Any,
    weights: Any,
    ridge: Real,
    intercept: bool,
    names: list[str] | None,
    indexes: Sequence[Any],
) -> Data:
    """The arguments, converted. `indexes` are the row labels of each argument that has any."""
    X = _matrix(X)
    m, n = X.shape
    if not m:
        raise ValueError("X has no rows, so there is nothing to fit.")
    y = _vector(y, "y", m)
    if not all(indexes[0].equals(index) for index in indexes[1:]):
        raise ValueError(
            "X, y and the weights have different indexes, so their rows may not match. Align "
            "them, or pass .to_numpy() to take the rows in order."
        )
    labels = indexes[0] if indexes else range(m)
    if weights is not None:
        weights = _vector(weights, "weights", m)
        if weights[least := weights.argmin()] < 0:
            row = f"row {labels[least]} has {weights[least]:g}"
            raise ValueError(f"weights must not be negative, but {row}. Use 0 to leave a row out.")
        if not weights.any():
            raise ValueError("weights are all zero, so there is nothing to fit.")
    ridge = checks.tolerance("ridge", ridge)
    names = names or [f"x{j + 1}" for j in range(n)]
    names = with_intercept(names) if intercept else names
    return Data(X, y, weights, ridge, bool(intercept), names, labels)


def with_intercept(names: list[str]) -> list[str]:
    return [INTERCEPT, *(f"{name} (column)" if name == INTERCEPT else name for name in names)]


def _matrix(X: Any) -> Any:
    if scipy.sparse.issparse(X) and X.ndim == 2:
        return sparse.compressed_rows(_real(X, "X"))
    if hasattr(X, "iloc") and X.ndim == 2:
        others = [repr(name) for name, kind in X.dtypes.items() if kind.kind not in "biufc"]
        try:
            X = checks.numeric_array(X, "X")
        except TypeError:
            raise TypeError(
                f"X must hold numbers, but these columns do not: {text.listed(others)}. Leave them "
                "out, or make dummies of them with pandas.get_dummies(X, drop_first=True)."
            ) from None
    X = _array(select.dense_array(X) if select.kind_of(X) and len(X.shape) == 2 else X, "X")
    X = X[:, None] if X.ndim == 1 else X
    checks.matrix_shape(X.shape, "X")
    checks.finite(X, "X")
    return X


def _array(value: Any, name: str) -> NDArray:
    if hasattr(value, "to_frame"):  # a series of a nullable type converts only as a frame
        return _array(value.to_frame(), name)[:, 0]
    value = value.toarray() if scipy.sparse.issparse(value) else select.to_numpy(value)
    return _real(checks.numeric_array(value, name), name)


def _real(a: Any, name: str) -> Any:
    if a.dtype.kind == "c":
        raise TypeError(f"{name} must be real. For complex data, use randqlp.linalg.lstsq.")
    return a


def _vector(value: Any, name: str, rows: int) -> NDArray:
    vector = _array(value, name)
    if vector.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"{name} must have one number for each of the {rows} rows of X, but has shape "
            f"{vector.shape}."
        )
    checks.finite(vector := vector.reshape(rows).astype(float), name)
    return vector


def fit(data: Data, cutoff: Cutoff | None = None, seed: int = 0) -> Regression:
    """Form the design, solve it, and work out the statistics of the fit."""
    X, y, weights, ridge, intercept, names, labels = data
    roots = np.ones(len(y)) if weights is None else np.sqrt(weights)
    a = _design(data, roots)
    b = np.pad(roots * y, (0, a.shape[0] - len(y)))[:, None]
    # The cutoff allows for the rounding of the data as they came, before they were made double.
    given = checks.working_dtype(X.dtype)
    rule = least_squares.rule_for(NUMPY, a.shape, given, cutoff, seed)
    found = _solved(a, b, rule._replace(keeps_factors=True), len(y))
    if found.zeroed.any():
        units.warn_of_zeroed_columns(found.zeroed, names)
    if not np.isfinite(found.x).all():
        raise ValueError("The coefficients overflow. Scale y down, or the columns of X up.")
    backend = SPARSE if scipy.sparse.issparse(X) else NUMPY
    fitted = backend.matmul(X if X.dtype.kind == "f" else 1.0 * X, found.x[intercept:, None])[:, 0]
    residuals = y - (fitted + found.x[0] if intercept else fitted)

    # The trace of the hat matrix is the rank, less the leverages of the penalty's rows.
    used = found.rank - np.nansum((math.sqrt(ridge) * found.unit_errors[intercept:]) ** 2)
    freedom = max(float(np.count_nonzero(roots) - used), 0.0)
    freedom = freedom if freedom > _ROUNDING * len(y) else 0.0
    size = arrays.norm(roots * residuals)
    sigma = size / math.sqrt(freedom) if freedom else math.nan
    exact = size <= max(_ROUNDING, 10 * NUMPY.eps(given)) * arrays.norm(b)
    row = None if exact else _dominant_row(found, roots * residuals / size, freedom)
    return Regression(
        coefficients=found.x,
        standard_errors=sigma * found.unit_errors,
        residuals=residuals,
        rank=found.rank,
        r_squared=r_squared(size, y, roots, intercept or has_constant_column(X)),
        names=names,
        degrees_of_freedom=freedom,
        sigma=sigma,
        redundant=[names[j] for j in np.flatnonzero(np.isnan(found.unit_errors))],
        dominant_row=None if row is None else str(labels[row]),
        ridge=ridge,
    )


def _design(data: Data, roots: NDArray) -> Any:
    """In double precision. It is X itself if that needs no change."""
    X, first, (m, n) = data.X, int(data.intercept), data.X.shape
    penalized = n if data.ridge else 0
    if scipy.sparse.issparse(X):
        ones = scipy.sparse.csr_array(np.ones((m, first)))
        a = scipy.sparse.diags_array(roots) @ scipy.sparse.hstack([ones, X], format="csr")
        penalty = math.sqrt(data.ridge) * scipy.sparse.eye_array(n, n + first, k=first).tocsr()
        return scipy.sparse.vstack([a, penalty], format="csr") if penalized else a
    if X.dtype == float and X.flags.forc and data.weights is None and not (first or penalized):
        return X
    shape = m + penalized, first + n
    what = f"A dense regression on {m} rows and {n} columns"
    memory.require(memory.for_dense_work(shape, 8), what, "Use fewer, or a sparse matrix.")
    a = np.zeros(shape, order="F" if X.flags.f_contiguous else "C")
    a[:m, :first] = roots[:, None]
    np.multiply(X, roots[:, None], out=a[:m, first:])
    a[m + np.arange(penalized), first + np.arange(penalized)] = math.sqrt(data.ridge)
    return a


def _solved(a: Any, b: NDArray, rule: Rule, count: int) -> _Fit:
    """The first `count` rows are data. A sparse design is solved without its empty lines."""
    if not scipy.sparse.issparse(a):
        return _solved_by(NUMPY, a, b, rule, count)
    if (compressed := sparse.kept_sparse(a)) is None:
        return _solved_by(NUMPY, a.toarray(), b, rule, count)
    core, rows, columns = sparse.without_empty(compressed)
    rest = b[rows], rule, int(np.count_nonzero(rows[:count]))
    found = sparse.or_dense(
        core, lambda: _solved_by(SPARSE, core, *rest), lambda dense: _solved_by(NUMPY, dense, *rest)
    )
    x, unit_errors, zeroed = (np.full(len(columns), fill) for fill in (0.0, np.nan, False))
    x[columns], unit_errors[columns], zeroed[columns] = found.x, found.unit_errors, found.zeroed
    return _Fit(
        x, unit_errors, found.rank, zeroed, np.flatnonzero(rows)[found.rows], found.leverages
    )


def _solved_by(backend: Backend, a: Any, b: NDArray, rule: Rule, count: int) -> _Fit:
    """Solve, and take the standard errors and the leverages from the same factors."""
    n, none = a.shape[1], np.empty(0, int)
    if 0 in a.shape:
        return _Fit(np.zeros(n), np.full(n, np.nan), 0, np.zeros(n, bool), none, none)
    progress.step("solving")
    x, rank, zeroed, factors = least_squares.solve(backend, a, b, rule)
    assert isinstance(factors, Factors)
    progress.step("standard errors")
    worst = np.argsort(-abs(b - backend.matmul(a, x))[:count, 0])[:1]
    with np.errstate(all="ignore"):
        unit_errors = errors.unit_errors(factors, rule.seed)
        rows = errors.leverages(factors, count, worst, rule.seed) if rank else (none, none)
    return _Fit(
        x[:, 0], unit_errors, int(rank), np.zeros(n, bool) if zeroed is None else zeroed, *rows
    )


def _dominant_row(found: _Fit, residuals: NDArray, freedom: float) -> int | None:
    """A row that makes most of the residual, or moves the fit by many standard errors.

    The `residuals` have norm one. Each row is judged by the fit of the others: t is its
    externally studentized residual, and the move is Cook's distance with that same scale.
    """
    rows, h = (each[found.leverages < 1 - _ROUNDING] for each in (found.rows, found.leverages))
    if freedom < _LEAST_FREEDOM or not len(rows):
        return None
    share = residuals[rows] ** 2 / (1 - h)
    squares = (freedom - 1) * share / np.maximum(1 - share, _ROUNDING)
    limit = scipy.special.stdtrit(freedom - 1, _FALSE_ALARMS / (2 * len(residuals))) ** 2
    scores = np.maximum(squares / max(freedom, limit), squares * h / (1 - h) / found.rank / limit)
    return int(rows[scores.argmax()]) if scores.max() > 1 else None


def has_constant_column(X: Any) -> bool:
    if scipy.sparse.issparse(X):  # only a column without zeros can be constant
        X = scipy.sparse.csr_array(X)
        X = X[
            :, np.flatnonzero(np.bincount(X.indices, minlength=X.shape[1]) >= X.shape[0])
        ].toarray()
    likely = np.flatnonzero((X[0] == X[-1]) & (X[0] != 0))
    return any((X[:, j] == X[0, j]).all() for j in likely)


def r_squared(residual: float, y: NDArray, roots: NDArray, centred: bool) -> float:
    """For a residual of this norm, where each row is weighted by the square of its root."""
    counted = y[roots > 0]
    if not (counted != counted[0] * centred).any():
        return math.nan
    shares = (roots / arrays.norm(roots)) ** 2
    return 1 - (residual / arrays.norm(roots * (y - centred * (shares @ y)))) ** 2

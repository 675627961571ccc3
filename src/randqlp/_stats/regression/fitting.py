"""Least squares on a design, and the statistics of the fit."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

from randqlp._backends.base import Backend, Kind
from randqlp._backends.numpy import NUMPY
from randqlp._backends.sparse import SPARSE
from randqlp._kernels import arrays
from randqlp._operators import select
from randqlp._solvers import sparse_or_dense
from randqlp._solvers.base import refined
from randqlp._solvers.cutoff import Cutoff
from randqlp._solvers.least_squares import errors, pipeline, units
from randqlp._solvers.least_squares.equilibration import Rule, Solution
from randqlp._stats.regression import prediction, sandwich
from randqlp._stats.regression.design import Design
from randqlp._stats.regression.inputs import Data
from randqlp._stats.regression.sandwich import Influence
from randqlp._support import checks, progress, text
from randqlp._support.types import NDArray
from randqlp._support.warn import warn
from randqlp.exceptions import FitWarning

# A row is called an outlier only if Gaussian noise would give one in under 1 fit of 1000.
_FALSE_ALARMS = 1e-3

# With fewer than 3 degrees of freedom, every row decides much of the fit.
_LEAST_FREEDOM = 3

# A leverage within 1e-10 of one is that of a row with a coefficient of its own, such as the only
# row of a category. Residuals below 1e-10 ||y|| are roundoff. Neither says anything about a row.
_ROUNDOFF = 1e-10


class _Fit(NamedTuple):
    """For the whole design, with its empty rows and columns."""

    solution: Solution
    residuals: NDArray  #: with the weights, and in the counted rows only
    unit_errors: NDArray
    rows: NDArray  #: those that may dominate
    leverages: NDArray
    spans_constant: bool

    #: These two are for the design without them. They are None if it is empty.
    influence: Influence | None = None
    null: errors.NullProbes | None = None


def fit(data: Data, cutoff: Cutoff | None, seed: int, *, warns: bool = True) -> dict[str, Any]:
    """Form the design, solve it, and work out the fields of a `Regression`."""
    design = Design(data)
    first = int(data.intercept)
    ridge = data.ridge
    fitted = _solved(design, design.rule(cutoff, seed))
    x = fitted.solution.x[:, 0]
    rank = int(fitted.solution.rank)
    if warns:
        units.warn_of_lost_directions(NUMPY, fitted.solution, data.names)
    if not np.isfinite(x).all():
        raise ValueError("The coefficients overflow. Scale y down, or the columns of X up.")

    # The trace of the hat matrix is the rank, less the leverages of the penalty's rows.
    used = rank - np.nansum((math.sqrt(ridge) * fitted.unit_errors[first:]) ** 2)
    freedom = max(float(len(design.y) - used), 0.0)
    freedom = freedom if freedom > _ROUNDOFF * len(design.y) else 0.0
    size = arrays.norm(fitted.residuals)
    if _is_roundoff(design, fitted.residuals, design.y, x, checks.EPS["d"]):
        size = 0.0
    sigma = size / math.sqrt(freedom) if freedom else math.nan
    row = None
    data_eps = NUMPY.eps(checks.working_dtype(data.X.dtype))
    if size > max(_ROUNDOFF, 10 * data_eps) * arrays.norm(design.roots * design.y):
        row = _dominant_row(fitted, fitted.residuals / size, freedom)
    standard_errors = sigma * fitted.unit_errors
    kept = prediction.to_keep(design, fitted.solution, fitted.null, data_eps)
    with np.errstate(all="ignore"):
        S = None
        if data.cov_type != "nonrobust" and sigma > 0 and fitted.influence:
            S, standard_errors = _robust_errors(design, fitted, sigma)
        kept |= _for_covariance(design, fitted, S, sigma, (cutoff and tuple(cutoff), seed))
    return {
        "coefficients": x,
        "standard_errors": standard_errors,
        "residuals": data.y - prediction.affine(data.X, x[:, None], first)[:, 0],
        "rank": rank,
        "r_squared": r_squared(size, design.y, design.roots, fitted.spans_constant),
        "names": data.names,
        "degrees_of_freedom": freedom,
        "sigma": sigma,
        "redundant": [data.names[j] for j in np.flatnonzero(np.isnan(fitted.unit_errors))],
        "dominant_row": None if row is None else str(data.labels[design.counted[row]]),
        "ridge": ridge,
        "cov_type": data.cov_type,
        "clusters": None if data.groups is None else int(data.groups.max()) + 1,
        "_kept": kept,
    }


def _robust_errors(design: Design, fitted: _Fit, sigma: float) -> tuple[Any, NDArray]:
    """The S of `sandwich.py`, and the errors."""
    assert fitted.influence
    scores = sandwich.scores(design, fitted.influence, fitted.residuals, int(fitted.solution.rank))
    values = design.of_all_columns(sandwich.errors(fitted.influence, scores, sigma), np.nan)
    lost = np.flatnonzero(np.isnan(values) & ~np.isnan(fitted.unit_errors))
    if len(lost):
        names = text.listed([repr(design.data.names[j]) for j in lost])
        warn(
            f"There is no {design.data.cov_type} error for {names}. Each rests on a row of "
            "leverage one, or on a single cluster, such as a cluster with a constant of its own or "
            "the only treated one. The fit follows the noise there, which leaves no residual. "
            "Merge such a category with another, or use the nonrobust errors.",
            FitWarning,
        )
    return scores.S, values


def _for_covariance(
    design: Design, fitted: _Fit, S: Any, sigma: float, settings: tuple[Any, int]
) -> dict[str, Any]:
    """An F for which F F^T is the covariance; or a sparse design, which is smaller."""
    influence = fitted.influence
    if influence is None or not fitted.solution.rank or not sigma > 0:
        return {"factor": np.zeros((len(design.columns), 0))}
    if influence.A.kind is Kind.SPARSE:
        X, y, weights, ridge, *_ = design.data
        copies = X.copy(), y, weights, ridge, design.data.intercept
        return {"data": copies, "settings": settings, "scores": S}
    if S is None:
        F = sigma * influence.weights[:, None] * influence.solver.inverse_factor()
    else:
        F = sandwich.factor(influence, S)
    return {"factor": design.of_all_columns(F, 0.0)}


def sparse_covariance(kept: dict[str, Any], sigma: float) -> NDArray:
    """From what `_for_covariance` kept of a sparse design, which is factored again."""
    X, y, weights, ridge, intercept = kept["data"]
    levels, seed = kept["settings"]
    design = Design(Data(X, y, weights, ridge, intercept, [], []))
    influence = _solved(design, design.rule(levels and Cutoff(*levels), seed)).influence
    assert influence
    S = kept["scores"]
    if S is None:
        S = sigma * scipy.sparse.eye_array(influence.A.shape[0], format="csr")
    C = sandwich.covariance(influence, S)
    if design.columns.all():
        return C
    return design.of_all_columns(design.of_all_columns(C, 0.0).T, 0.0)


def _solved(design: Design, rule: Rule) -> _Fit:
    if select.kind(design.a) is not Kind.SPARSE:
        return _solved_by(NUMPY, design.a, design, rule)
    return sparse_or_dense.or_dense(
        design.a,
        lambda: _solved_by(SPARSE, design.a, design, rule),
        lambda dense: _solved_by(NUMPY, dense, design, rule),
    )


def _solved_by(backend: Backend, a: Any, design: Design, rule: Rule) -> _Fit:
    """Solve, and take the standard errors and the leverages from the same factors."""
    n = len(design.columns)
    count = len(design.y)
    none = np.empty(0, int)
    b = design.right_hand_side(design.y)
    seed = rule.seed
    if 0 in a.shape:
        nothing = Solution(np.zeros((n, 1)), 0, None)
        return _Fit(nothing, b[:count, 0], np.full(n, np.nan), none, none, False)
    progress.step("solving")
    solution = pipeline.solve(backend, a, b[design.rows], rule)
    assert solution.factors
    assert solution.solved
    A, solver, weights = solution.solved
    progress.step("standard errors")
    with np.errstate(all="ignore"):
        residuals = _residuals(backend, a, design, solution, b)
        held = design.rows[:count]
        null = errors.null_probes(solution.factors, design.product, seed)
        estimable = null.estimable
        unit_errors = design.of_all_columns(errors.unit_errors(solver, weights, estimable), np.nan)
        worst = np.argsort(-abs(residuals[held]))[:1]
        rows = none
        leverages = none
        if solution.rank:
            rows, leverages = errors.leverages(A, solver, int(held.sum()), worst, seed)
        spans_constant = _spans_constant(backend, a, design, solution)
    if solution.zeroed is None:
        zeroed = None
    else:
        zeroed = design.of_all_columns(solution.zeroed, False)
    solution = solution._replace(x=design.of_all_columns(solution.x, 0.0), zeroed=zeroed)
    influence = Influence(A, solver, np.ones(a.shape[1]) if weights is None else weights, estimable)
    rows = np.flatnonzero(held)[rows]
    return _Fit(solution, residuals, unit_errors, rows, leverages, spans_constant, influence, null)


def _residuals(backend: Backend, a: Any, design: Design, solution: Solution, b: NDArray) -> NDArray:
    """b - a x, less its part in the range of `a`: roundoff, which a heavy row would magnify."""
    assert solution.solved
    A, solver, _ = solution.solved
    residuals = b.copy()
    r = b[design.rows] - backend.matmul(a, solution.x)
    before = math.inf
    size = arrays.norm(r)
    while 0 < size < before / 2:  # each step leaves eps times that part
        r = r - size * A.multiply(solver.solve(r / size))
        before = size
        size = arrays.norm(r)
    residuals[design.rows] = r
    return residuals[: len(design.y), 0]


def _spans_constant(backend: Backend, a: Any, design: Design, solution: Solution) -> bool:
    """Whether some combination of the columns is constant, as a full set of dummies is."""
    data = design.data
    ones = np.ones(len(design.y))
    if data.intercept:
        return True
    if data.ridge:  # the penalty would shrink that combination
        plain = Design(data._replace(y=np.ones(len(data.y)), ridge=0.0))
        return _solved(plain, plain.rule(None, 0)).spans_constant
    assert solution.solved
    A, solver, weights = solution.solved
    b = design.right_hand_side(ones)
    x = refined(A, solver, b[design.rows]) * (1 if weights is None else weights[:, None])
    residuals = _residuals(backend, a, design, solution._replace(x=x), b)
    eps = NUMPY.eps(checks.working_dtype(data.X.dtype))
    return _is_roundoff(design, residuals, ones, design.of_all_columns(x[:, 0], 0.0), eps)


def _is_roundoff(design: Design, residuals: NDArray, y: NDArray, x: NDArray, eps: float) -> bool:
    """Whether y - X x, without the weights, is within 2 eps (||y|| + sum_j ||X_j|| |x_j|).

    That bound is as large as y itself for a long enough x, so it is capped at eps^(1/3) ||y||.
    """
    size = arrays.norm(residuals / design.roots)
    whole = arrays.norm(y)
    if not size <= eps ** (1 / 3) * whole:
        return False
    terms = np.append([len(y) ** 0.5] * design.first, SPARSE.column_norms(design.X)) @ abs(x)
    return bool(size <= 2 * eps * (whole + terms))


def _dominant_row(fitted: _Fit, residuals: NDArray, freedom: float) -> int | None:
    """A row that makes most of the residual, or moves the fit by many standard errors.

    The `residuals` have norm one. Each row is judged by the fit of the others: t is its
    externally studentized residual, and the move is Cook's distance with that same scale.
    """
    rows = fitted.rows[fitted.leverages < 1 - _ROUNDOFF]
    h = fitted.leverages[fitted.leverages < 1 - _ROUNDOFF]
    if freedom < _LEAST_FREEDOM or not len(rows):
        return None
    share = residuals[rows] ** 2 / (1 - h)
    squares = (freedom - 1) * share / np.maximum(1 - share, _ROUNDOFF)
    limit = scipy.special.stdtrit(freedom - 1, _FALSE_ALARMS / (2 * len(residuals))) ** 2
    scores = np.maximum(
        squares / max(freedom, limit), squares * h / (1 - h) / fitted.solution.rank / limit
    )
    return int(rows[scores.argmax()]) if scores.max() > 1 else None


def r_squared(residual: float, y: NDArray, roots: NDArray, centred: bool) -> float:
    """For a residual of this norm, where each row is weighted by the square of its root."""
    counted = y[roots > 0]
    if not (counted != counted[0] * centred).any():
        return math.nan
    shares = (roots / arrays.norm(roots)) ** 2
    return 1 - (residual / arrays.norm(roots * (y - centred * (shares @ y)))) ** 2

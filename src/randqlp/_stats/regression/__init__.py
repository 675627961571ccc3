"""Linear regression."""

from collections.abc import Sequence
from typing import Any

from randqlp._solvers import cutoff
from randqlp._stats.regression import fitting, inputs, wide
from randqlp._stats.regression.result import Regression
from randqlp._support import checks, underflow
from randqlp._support.types import Real, Seed
from randqlp._support.warn import warn
from randqlp.exceptions import FitWarning


@underflow.ignored
def regress(
    X: Any,
    y: Any,
    *,
    weights: Any = None,
    ridge: Real = 0,
    intercept: bool = False,
    names: Sequence[str] | None = None,
    atol: Real = 0,
    rtol: Real | None = None,
    rng: Seed = 0,
    cov_type: str = "nonrobust",
    groups: Any = None,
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
    names : list of str, optional
        One for each column of X, in place of a frame's own.
    atol, rtol : float, optional
        In place of the default rule, drop the singular values of the weighted design up to
        ``atol + rtol * sigma_1``.
    rng : int, Generator or None
        The seed of the random numbers that certify the rank.
    cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"}
        The kind of standard error, under statsmodels' names. The HC kinds allow each row its own
        variance, and "cluster" allows the rows of a group to be correlated too.
    groups : (m,) array or series, optional
        For "cluster", a label of any type for each row.

    Returns
    -------
    Regression

    Raises
    ------
    ValueError
        If the lengths or the indexes differ, a number is not finite, a weight is negative, a
        group is missing or is the only one, or robust errors are asked for beside a penalty.
    TypeError
        If the data are complex, or are not numbers.

    Warns
    -----
    FitWarning
        If no degrees of freedom are left, so that there are no standard errors; or if a coefficient
        has no robust one.
    UnitsWarning
        If a column is so much smaller than the others that it is taken as zero, or if single
        precision hides a direction that would improve the fit.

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
    errors              classical
    """
    X, y, weights, groups = map(inputs.computed, (X, y, weights, groups))
    indexes = [each.index for each in (X, y, weights, groups) if hasattr(each, "iloc")]
    columns = inputs.column_names(X)
    names = columns if names is None else [*map(str, names)]
    data = inputs.checked(X, y, weights, ridge, intercept, names, indexes)
    data = inputs.with_errors(data, cov_type, groups)
    given = None
    eps = checks.EPS[checks.working_dtype(data.X.dtype).char]
    if atol or rtol is not None:
        given = cutoff.given((len(data.y), len(data.names)), eps, atol, rtol)
    fields = (wide if wide.is_faster(data) else fitting).fit(data, given, checks.seed(rng))
    if columns != names:
        fields["_kept"]["columns"] = columns
    regression = Regression(**fields)
    if not regression.degrees_of_freedom:
        warn(
            f"No degrees of freedom are left, so there are no standard errors: a fit of rank "
            f"{regression.rank} meets every row exactly. Use more rows, fewer columns, or a ridge "
            "penalty.",
            FitWarning,
        )
    return regression

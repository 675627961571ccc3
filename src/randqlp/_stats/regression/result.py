"""The result of a regression, and its table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from randqlp._kernels import arrays
from randqlp._stats.regression import fitting, inputs, prediction
from randqlp._support import checks, memory, text, underflow
from randqlp._support.caching import cached_property
from randqlp._support.types import NDArray, Real
from randqlp._support.warn import warn
from randqlp.exceptions import FitWarning

_OLD = "This result was saved by an earlier randqlp, which kept nothing for"


@dataclass(frozen=True, eq=False, repr=False)
class Regression:
    """What `randqlp.regress` returns. Printing it gives the table.

    Attributes
    ----------
    coefficients : (p,) array
        The intercept comes first. If the rank is below p, this is the solution of least norm.
    standard_errors : (p,) array
        NaN for a coefficient that cannot be estimated, and for all if no degree of freedom is left.
    residuals : (m,) array
        y less the fitted values, without the weights.
    rank : int
        Of the columns, with the intercept. Under a ridge penalty, it is that of the penalized
        problem, and so usually p.
    r_squared : float
        With the weights. It is taken about the mean if some combination of the columns is constant,
        and otherwise about zero. It is NaN if y has no variation to explain.
    names : list of str
        One for each coefficient.
    degrees_of_freedom : float
        The rows of positive weight less the rank, or less the effective rank under a ridge penalty.
    sigma : float
        The estimated standard deviation of the noise in a row of weight one. It is zero if the
        residuals are only roundoff.
    redundant : list of str
        The columns that the data cannot tell apart. Their coefficients mean nothing singly.
    dominant_row : str or None
        The label of a row that decides the fit nearly alone, if there is one.
    ridge : float
        The penalty.
    cov_type : str
        The kind of the standard errors, as `regress` was asked for it.
    clusters : int or None
        How many groups there are, for clustered errors.
    """

    coefficients: NDArray
    standard_errors: NDArray
    residuals: NDArray
    rank: int
    r_squared: float
    names: list[str]
    degrees_of_freedom: float
    sigma: float
    redundant: list[str]
    dominant_row: str | None
    ridge: float
    cov_type: str = "nonrobust"
    clusters: int | None = None

    #: Plain arrays for `predict` and `covariance`. Results from before version 0.3 have none.
    _kept: dict[str, Any] | None = None

    __module__ = "randqlp"  # so that a pickle holds the public name

    @property
    def t_values(self) -> NDArray:
        """Each coefficient over its standard error. For an exact fit they are NaN."""
        with np.errstate(all="ignore"):
            if self.sigma:
                return self.coefficients / self.standard_errors
            return self.coefficients * np.nan

    @property
    def p_values(self) -> NDArray:
        """The two-sided probability of so large a t if the coefficient were zero."""
        return 2 * scipy.special.stdtr(self._freedom_of_t, -abs(self.t_values))

    @property
    def _freedom_of_t(self) -> float:
        if self.clusters is None:
            return self.degrees_of_freedom
        return self.clusters - 1

    @cached_property
    @underflow.ignored
    def covariance(self) -> NDArray:
        """The (p, p) covariance matrix of the coefficients. It is formed on first use.

        A coefficient with no standard error has NaNs. A matrix that cannot fit is a `MemoryError`.
        """
        kept = self._kept
        if kept is None:
            raise ValueError(f"{_OLD} the covariance. Fit it again.")
        p = len(self.names)
        errors = self.standard_errors
        what = f"The {p} x {p} covariance matrix"
        remedy = "standard_errors has its diagonal."
        memory.require(2 * 8 * p * p, what, remedy)
        if "data" in kept:
            C = fitting.sparse_covariance(kept, self.sigma)
        else:
            C = arrays.matmul(kept["factor"], kept["factor"].T)
        Q = kept.get("basis")
        if Q is not None:  # the prior's part, outside the rows of X
            C[p - len(Q) :, p - len(Q) :] -= arrays.matmul(Q * (self.sigma**2 / self.ridge), Q.T)
        C = C + C.T
        C /= 2
        np.fill_diagonal(C, errors**2)
        C[np.isnan(errors)] = C[:, np.isnan(errors)] = np.nan
        return C

    def conf_int(self, alpha: Real = 0.05) -> NDArray:
        """Confidence intervals for the coefficients, from Student's t.

        Parameters
        ----------
        alpha : float
            The chance that an interval misses. The default gives 95% intervals.

        Returns
        -------
        limits : (p, 2) array
            The lower and the upper limit. They are NaN where there is no standard error.

        Raises
        ------
        ValueError
            If `alpha` is not between 0 and 1.

        Examples
        --------
        >>> import randqlp
        >>> randqlp.regress([1, 2, 3, 4], [2.1, 3.9, 6.2, 7.8]).conf_int().round(2)
        array([[1.89, 2.09]])
        """
        alpha = checks.tolerance("alpha", alpha)
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must be between 0 and 1, such as 0.05 for 95%; got {alpha:g}.")
        half = -scipy.special.stdtrit(self._freedom_of_t, alpha / 2) * self.standard_errors
        return np.stack([self.coefficients - half, self.coefficients + half], axis=1)

    @underflow.ignored
    def predict(self, X: Any) -> NDArray:
        """The fitted values for new rows.

        Parameters
        ----------
        X : (m, n) array, sparse matrix or data frame
            As for `regress`, with no column for the intercept. A frame's columns are matched by
            name, and it may have others. They may be named as in the frame that was fitted, or as
            in `names`.

        Returns
        -------
        y : (m,) array

        Raises
        ------
        ValueError
            If a column is missing, or a number is not finite.

        Warns
        -----
        FitWarning
            If a row breaks a dependency among the columns of the fit, so that the data do not
            determine its value. It gets that of the coefficients of least norm.

        Examples
        --------
        >>> import randqlp
        >>> fit = randqlp.regress([1, 2, 3, 4], [2.1, 3.9, 6.2, 7.8], intercept=True)
        >>> fit.predict([5, 6]).round(2)
        array([ 9.85, 11.79])
        """
        kept = self._kept or {"intercept": self.names[:1] == [inputs.INTERCEPT]}
        first = int(kept["intercept"])
        labels = X.index if hasattr(X, "iloc") else None
        names = inputs.without_intercept(self.names) if first else self.names
        X = inputs.new_rows(X, names, kept.get("columns"))
        if self._kept is None and self.redundant:
            warn(f"{_OLD} the check that its redundant columns determine a row.", FitWarning)
        if "null" in kept:
            rows = prediction.undetermined(X, kept)
            if len(rows):
                named = text.listed(
                    [str(i if labels is None else labels[i]) for i in rows.tolist()]
                )
                warn(
                    f"The data do not determine the value of row {named}: it combines "
                    f"{text.listed(self.redundant)} in a way that no row of the fit does.",
                    FitWarning,
                )
        return prediction.affine(X, self.coefficients[:, None], first)[:, 0]

    def __repr__(self) -> str:
        columns = self.coefficients, self.standard_errors, self.t_values, self.p_values
        cells: list[tuple[str, ...]] = [("", "estimate", "std. error", "t", "p")]
        for name, *numbers in zip(self.names, *columns, strict=True):
            cells.append((name, *map(_number, numbers, (".6g", ".4g", ".4g", ".3g"))))
        below = (f"{name:<19} {text.printable(value)}" for name, value in self._summary())
        return "\n".join([*text.aligned(cells), "", *below])

    def _summary(self) -> list[tuple[str, str]]:
        freedom = self.degrees_of_freedom
        count = len(self.names)
        noise = f"{self.sigma:.4g} on {freedom:.7g} degrees of freedom"
        none_left = "unknown, and so are the errors: no degrees of freedom are left"
        rows = [
            ("R^2", _number(self.r_squared, ".6g")),
            ("residual std. dev.", noise if freedom else none_left),
        ]
        if self.sigma == 0:
            rows.append(("exact fit", "the residuals are only roundoff, so there is no t and no p"))
        if self.clusters is not None:
            rows.append(("errors", f"clustered, in {self.clusters} groups"))
        elif not self.ridge:
            robust = f"robust ({self.cov_type})"
            rows.append(("errors", "classical" if self.cov_type == "nonrobust" else robust))
        if self.ridge:
            rows.append(("ridge", f"{self.ridge:g}; the errors are posterior standard deviations"))
        if self.redundant:
            rank = f"rank {self.rank} of {count}: these cannot be estimated singly"
            rows.append(("redundant", f"{text.listed(self.redundant)} ({rank})"))
        if self.dominant_row is not None:
            rows.append(("dominated by row", self.dominant_row))
        return rows


def _number(value: float, form: str) -> str:
    return "-" if np.isnan(value) else format(value, form)

"""The result of a regression, and its table."""

from dataclasses import dataclass

import numpy as np
import scipy.special

from randqlp._support import text
from randqlp._support.types import NDArray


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
        residuals are only rounding.
    redundant : list of str
        The columns that the data cannot tell apart. Their coefficients mean nothing singly.
    dominant_row : str or None
        The label of a row that decides the fit nearly alone, if there is one.
    ridge : float
        The penalty.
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

    __module__ = "randqlp"  # so that a pickle holds the public name

    @property
    def t_values(self) -> NDArray:
        """Each coefficient over its standard error. For an exact fit they are NaN."""
        with np.errstate(all="ignore"):
            return (
                self.coefficients / self.standard_errors
                if self.sigma
                else self.coefficients * np.nan
            )

    @property
    def p_values(self) -> NDArray:
        """The two-sided probability of so large a t if the coefficient were zero."""
        return 2 * scipy.special.stdtr(self.degrees_of_freedom, -abs(self.t_values))

    def __repr__(self) -> str:
        columns = self.coefficients, self.standard_errors, self.t_values, self.p_values
        cells: list[tuple[str, ...]] = [("", "estimate", "std. error", "t", "p")]
        for name, *numbers in zip(self.names, *columns, strict=True):
            cells.append((name, *map(_number, numbers, (".6g", ".4g", ".4g", ".3g"))))
        below = (f"{name:<19} {text.printable(value)}" for name, value in self._summary())
        return "\n".join([*text.aligned(cells), "", *below])

    def _summary(self) -> list[tuple[str, str]]:
        freedom, count = self.degrees_of_freedom, len(self.names)
        noise = f"{self.sigma:.4g} on {freedom:.7g} degrees of freedom"
        none_left = "unknown, and so are the errors: no degrees of freedom are left"
        rows = [
            ("R^2", _number(self.r_squared, ".6g")),
            ("residual std. dev.", noise if freedom else none_left),
        ]
        if self.sigma == 0:
            rows.append(("exact fit", "the residuals are only rounding, so there is no t and no p"))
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

"""Pictures of a factorization. They need the ``plot`` extra, and no display."""

from typing import TYPE_CHECKING, Any

import numpy as np

from randqlp._operators import select
from randqlp._qlp import estimates as spectra
from randqlp._result.qlp import QLP
from randqlp._solvers import norm_bounds
from randqlp._solvers.cutoff import default_rtol
from randqlp._support import extras
from randqlp._support.types import NDArray, Real

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["errors", "spectrum"]

# Up to 60 points, each gets a marker.
_MARKED_POINTS = 60

# A cutoff this far below the last value would leave the picture mostly empty.
_FAR_BELOW = 100


def spectrum(
    f: QLP, *, ax: "Axes | None" = None, atol: Real = 0, rtol: Real | None = None
) -> "Axes":
    """Draw the singular value estimates on a log axis, with the cutoff, rank and largest gap.

    Parameters
    ----------
    f : QLP
    ax : matplotlib Axes, optional
        Where to draw. By default, in a new figure.
    atol, rtol : float, optional
        The cutoff, as for `QLP.rank`.

    Returns
    -------
    ax : matplotlib Axes

    Raises
    ------
    TypeError
        If `f` is not a `QLP`.
    ImportError
        If Matplotlib is not installed.

    Examples
    --------
    >>> import randqlp
    >>> ax = randqlp.plot.spectrum(randqlp.qlp(randqlp.gallery.kahan(100)))
    >>> ax.get_yscale()
    'log'
    """
    ax = _axes(f, ax)
    rank = f.rank(atol=atol, rtol=rtol)
    L = select.to_numpy(f.L)
    values = select.to_numpy(f.singular_values)
    ax.set(xlabel="index", ylabel="singular value (estimate)")
    if not _draw(ax, np.arange(1, len(values) + 1), values, "estimates", f):
        return ax
    if rtol is None:
        rtol = default_rtol(f.shape, float(np.finfo(L.dtype).eps))
    cutoff = float(atol) + float(rtol) * norm_bounds.two_norm(L)
    if cutoff:
        style: dict[str, Any] = {"color": "C3", "linestyle": "--", "linewidth": 1}
        if cutoff * _FAR_BELOW < values.min():
            ax.plot([], [], label=f"cutoff {cutoff:.2g}, far below", **style)
        else:
            ax.axhline(cutoff, label=f"cutoff {cutoff:.2g}", **style)
    ax.axvline(rank, color="C2", linestyle=":", label=f"rank {rank}")
    gaps = spectra.ratios(values, rank)
    if len(gaps):
        k = int(gaps.argmax())
        if 1 < gaps[k] < np.inf:
            label = f"largest gap, {gaps[k]:.3g}x after {k + 1}"
            ax.plot([k + 1, k + 2], values[k : k + 2], "C1o-", markersize=4, label=label)
    ax.legend()
    return ax


def errors(f: QLP, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the relative Frobenius error of ``f.truncate(rank=k)`` against k.

    Parameters
    ----------
    f : QLP
    ax : matplotlib Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    ax : matplotlib Axes

    Raises
    ------
    TypeError
        If `f` is not a `QLP`.
    ImportError
        If Matplotlib is not installed.

    Examples
    --------
    >>> import randqlp
    >>> randqlp.plot.errors(randqlp.qlp(randqlp.gallery.fast_decay(100))).get_xlabel()
    'rank'
    """
    ax = _axes(f, ax)
    values = select.to_numpy(f.errors).astype(float)
    ax.set(xlabel="rank", ylabel="relative error (Frobenius norm)")
    _draw(ax, np.arange(len(values)), values / (values[0] or 1.0), "error", f)
    return ax


def _axes(f: Any, ax: "Axes | None") -> "Axes":
    if not isinstance(f, QLP):
        raise TypeError(f"Pass a factorization, such as qlp(A); got a {type(f).__name__}.")
    if ax is None:
        pyplot = extras.require("matplotlib.pyplot", "plot", "randqlp.plot")
        ax = pyplot.subplots(layout="constrained")[1]
    return ax


def _draw(ax: "Axes", x: NDArray, y: NDArray, label: str, f: QLP) -> bool:
    """Plot the positive values on a log axis. If there are none, say why, and return False."""
    ax.set_yscale("log")
    ax.grid(alpha=0.3)
    ax.locator_params(axis="x", integer=True)
    positive = y > 0
    if not positive.any():
        note = "The matrix is empty" if 0 in f.shape else "Every value is zero"
        ax.set_ylim(0.1, 10)
        ax.text(0.5, 0.5, f"{note}: rank 0", ha="center", transform=ax.transAxes)
        return False
    marker = "o" if len(x) <= _MARKED_POINTS else ""
    ax.plot(x[positive], y[positive], marker=marker, markersize=4, label=label)
    if not positive.all():
        # A log axis has no zero, so these sit on its lower edge.
        edge = ax.get_xaxis_transform()
        zeros = x[~positive]
        ax.plot(zeros, 0 * zeros, "C0v", markersize=4, transform=edge, clip_on=False, label="zero")
        ax.legend()
    return True

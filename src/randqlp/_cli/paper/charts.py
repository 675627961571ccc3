"""The figures of a comparison."""

from typing import Any

import numpy as np

from randqlp._cli.paper.methods import METHODS, OURS, REFERENCE, Comparison
from randqlp._support import figures

_PANELS = {
    "estimates": "singular value estimate",
    "frobenius": "Frobenius error",
    "spectral": "2-norm error",
}


def _style(name: str) -> dict[str, Any]:
    colour = {REFERENCE: "black", OURS: "C3"}.get(name)
    others = ("C0", "C1", "C2", "C4", "C5", "C9")
    return {
        "label": METHODS[name].label,
        "color": colour or others[list(METHODS).index(name) - 1],
        "linewidth": 1.8 if name == OURS else 1.0,
        "linestyle": "--" if name == "qdwh-svd" else "-",
    }


def _finish(figure: Any, axes: Any) -> Any:
    for ax in axes:
        ax.grid(alpha=0.3)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def accuracy(comparison: Comparison) -> Any:
    """Estimates and errors on log axes, and below them their ratios to the SVD's."""
    figure, axes = figures.new(2, 3, comparison.title)
    for (field, label), above, below in zip(_PANELS.items(), axes[:3], axes[3:], strict=True):
        for name, result in comparison.results.items():
            values = np.array(getattr(result, field))
            x = np.arange(1, len(values) + 1) if field == "estimates" else result.ranks
            style = _style(name) | {"marker": "o" if len(values) < 5 else ""}
            above.plot(x, np.where(values > 0, values, np.nan), **style)
            below.plot(x, comparison.ratios(name, field), **style)
        if max(getattr(comparison.exact, field), default=0) > 0:
            above.set_yscale("log")
        xlabel = "index" if field == "estimates" else "rank"
        above.set(xlabel=xlabel, ylabel=label)
        below.set(xlabel=xlabel, ylabel=f"{label} / the SVD's")
        low, high = below.get_ylim()
        below.set_ylim(max(low, 0), min(high, 2.0 if field == "estimates" else 3.0))
    return _finish(figure, axes)


def timing(title: str, xlabel: str, seconds: dict[Any, dict[str, float]]) -> Any:
    """Time, and the speed-up of the tuned method, for each matrix or size."""
    figure, (left, right) = figures.new(1, 2, title)
    x = list(seconds)
    for name in METHODS:
        left.plot(x, [seconds[each][name] for each in x], marker="o", **_style(name))
        speedups = [seconds[each][name] / seconds[each][OURS] for each in x]
        right.plot(x, speedups, marker="o", **_style(name))
    left.set(xlabel=xlabel, ylabel="seconds, all factors formed", yscale="log")
    right.set(xlabel=xlabel, ylabel="time / that of tuned Rand-QLP", yscale="log")
    right.set_yticks([0.5, 1, 2, 3, 5, 10], labels=["0.5", "1", "2", "3", "5", "10"])
    right.tick_params(axis="y", which="minor", labelleft=False)
    return _finish(figure, (left, right))

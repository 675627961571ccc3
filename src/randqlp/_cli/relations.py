"""The redundant columns of a table, each as a combination of the others."""

from typing import Any

import numpy as np

from randqlp._support.types import NDArray

# A later column is preferred as the redundant one unless its part is this much smaller.
_THRESHOLD = 0.01

_TERMS_SHOWN = 12


def find(
    columns: NDArray, X: NDArray, norms: NDArray, noise: float, names: list[str]
) -> list[dict[str, Any]]:
    """From an interpolative decomposition. People derive columns from those on the left.

    A term that adds less than `noise` to a relation is left out.
    """
    n = len(names)
    redundant = np.setdiff1d(np.arange(n), columns)
    null = np.zeros((len(redundant), n), X.dtype)
    null[:, columns], null[np.arange(len(redundant)), redundant] = -X[:, redundant].T, 1
    chosen = []
    for i, relation in enumerate(null):
        parts = abs(relation) * norms
        j = redundant[i]
        if parts.max() > noise * np.linalg.norm(relation) / _THRESHOLD:
            j = np.flatnonzero(parts >= _THRESHOLD * parts.max())[-1]
        relation /= relation[j]
        others = np.arange(len(null)) != i
        null[others] -= np.outer(null[others, j], relation)
        chosen.append(int(j))
    found = []
    for j, relation in sorted(zip(chosen, null, strict=True), key=lambda pair: pair[0]):
        kept = np.flatnonzero(abs(relation) * norms > noise * np.linalg.norm(relation))
        terms = [(names[i], -relation[i].item()) for i in kept if i != j]
        found.append({"column": names[j], "relation": f"{names[j]} = {_sum(terms)}"})
    return found


def _sum(terms: list[tuple[str, Any]]) -> str:
    words = []
    for name, weight in terms[:_TERMS_SHOWN]:
        real = not isinstance(weight, complex)
        size = f"{abs(weight):.4g}" if real else f"({weight:.4g})"
        words += ["-" if real and weight < 0 else "+", name if size == "1" else f"{size} * {name}"]
    more = f" + {len(terms) - _TERMS_SHOWN} more terms" if terms[_TERMS_SHOWN:] else ""
    text = " ".join(words).removeprefix("+ ") or "0"
    return ("-" + text[2:] if words[:1] == ["-"] else text) + more

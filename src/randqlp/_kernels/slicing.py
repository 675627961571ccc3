"""Cutting a range into slices."""

import itertools


def by_width(stop: int, width: int, start: int = 0) -> list[slice]:
    """Consecutive slices of `width` that cover start..stop."""
    return [slice(i, min(i + width, stop)) for i in range(start, stop, max(width, 1))]


def evenly(stop: int, pieces: int) -> list[slice]:
    """At most `pieces` slices of nearly equal length that cover 0..stop."""
    pieces = max(1, min(pieces, stop))
    edges = [stop * i // pieces for i in range(pieces + 1)]
    return [slice(a, b) for a, b in itertools.pairwise(edges) if a < b]

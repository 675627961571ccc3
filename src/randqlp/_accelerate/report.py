"""What `accelerate` did with each kind of call."""

import os
import threading
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from randqlp._support import text

# Each outcome lists up to 40 shapes, so that tiny calls cannot crowd out the large ones.
_MOST_SHAPES = 40

TAKEN = "randqlp"


class Comparison(NamedTuple):
    seconds: float  #: of the original
    distance: float


@dataclass(slots=True)
class Row:
    calls: int = 0
    seconds: float = 0.0

    #: For the calls that were checked: our time, the original's, and the largest distance.
    ours: float = 0.0
    theirs: float = 0.0
    distance: float = 0.0


class Report:
    """Printing it gives a line for each function, shape and outcome, with the slowest first."""

    #: One lock serves all reports, so that a forked child has only one to replace.
    lock = threading.Lock()

    def __init__(self, check: bool) -> None:
        self.check = check
        self._rows: dict[tuple[str, tuple[int, ...] | None, str], Row] = {}
        self._shapes = Counter[str]()

    def add(
        self,
        function: str,
        shape: tuple[int, ...],
        outcome: str,
        seconds: float,
        comparison: Comparison | None,
    ) -> None:
        with Report.lock:
            if (row := self._rows.get((function, shape, outcome))) is None:
                self._shapes[outcome] += 1
                listed = shape if self._shapes[outcome] <= _MOST_SHAPES else None
                row = self._rows.setdefault((function, listed, outcome), Row())
            row.calls += 1
            row.seconds += seconds
            if comparison:
                row.ours += seconds
                row.theirs += comparison.seconds
                row.distance = float(np.maximum(row.distance, comparison.distance))  # a NaN stays

    def __repr__(self) -> str:
        with Report.lock:
            rows = sorted(self._rows.items(), key=lambda item: -item[1].seconds)
        if not rows:
            return "randqlp saw no call that it could speed up."
        cells = [["function", "shape", "calls", "seconds", "by", "speed-up", "difference"]]
        for (function, shape, outcome), row in rows:
            size = "other shapes" if shape is None else " x ".join(map(str, shape)) or "no array"
            by = TAKEN if outcome == TAKEN else f"the original: {outcome}"
            checked = [f"{row.theirs / row.ours:.1f}x", f"{row.distance:.0e}"] if row.ours else []
            cells.append(
                [function, size, str(row.calls), f"{row.seconds:.3f}", by, *checked, "", ""]
            )
        width = 7 if any(row.ours for _, row in rows) else 5
        table = text.aligned([line[:width] for line in cells], left=(0, 1, 4))
        taken = [row for (_, _, outcome), row in rows if outcome == TAKEN]
        count, seconds = sum(row.calls for row in taken), sum(row.seconds for row in taken)
        total = f"randqlp took {count} of {sum(row.calls for _, row in rows)} calls,"
        total += f" in {seconds:.3g} s."
        if width > 5:
            total += (
                f" The originals took {sum(row.theirs for row in taken):.3g} s for those checked."
            )
        return "\n".join([*table, total])


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(Report, "lock", threading.Lock()))

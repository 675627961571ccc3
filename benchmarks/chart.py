"""Draw the README's chart from the ratios that the other benchmarks wrote with --record."""

import json
import sys
from pathlib import Path

from randqlp._support import figures

BARS = {
    ("n = 4000, all formed", "SVD"): "Q, L and P vs scipy svd",
    ("n = 4000, L and estimates", "svdvals"): "singular value estimates vs svdvals",
    ("matrix_rank, 4000 x 4000", "NumPy"): "matrix_rank vs NumPy",
    ("null_space, 4000 x 4000", "SciPy"): "null_space vs SciPy",
    ("lstsq, 4000 x 4000", "gelsd"): "lstsq vs SciPy",
    ("pinv, 4000 x 4000", "SciPy"): "pinv vs SciPy",
    ("rank 100, dense 10000 x 4000", "randomized_svd"): "dense rank 100 vs randomized_svd",
    ("rank 50, sparse 200000 x 20000", "randomized_svd"): "sparse rank 50 vs randomized_svd",
}


def main(record: str, picture: str) -> None:
    rows = [json.loads(line) for line in Path(record).read_text().splitlines()]
    ratios = {(row["title"], peer): ratio for row in rows for peer, ratio in row["ratios"].items()}
    figure, (ax,) = figures.new(1, 1, "How many times as fast")
    figure.set_size_inches(7.5, 3.3)
    bars = ax.barh(list(BARS.values()), [ratios[key] for key in BARS], height=0.6)
    ax.bar_label(bars, fmt="%.1fx", padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figures.save(figure, picture)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: chart.py RECORD PICTURE")
    main(*sys.argv[1:])

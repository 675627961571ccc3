"""Draw the README's chart from the ratios that the other benchmarks wrote with --record."""

import json
import sys
from pathlib import Path

from randqlp._support import figures

# A record's title, what to call the job, and the peers that give the same answer, if not all do.
JOBS = {
    "matrix_rank, n = 4000, rank 4000": ("rank, 4000 x 4000", None),
    "matrix_rank, n = 4000, rank 3900": ("rank, 4000 x 4000 of rank 3900", None),
    "lstsq, n = 4000, rank 3900": ("least squares, the same", None),
    "null_space, n = 4000, rank 3900": ("null space, the same", None),
    "pinv, n = 4000, rank 3900": ("pseudoinverse, the same", None),
    "svdvals, n = 4000": ("singular values, 4000 x 4000", None),
    "n = 4000, all formed": ("Q, L and P, 4000 x 4000", ("SVD", "torch SVD")),
    "rank 100, at equal error": ("rank 100 of 10000 x 4000", None),
    "rank 50, sparse, exact": ("exact rank 50 of sparse 200000 x 20000", None),
    "PCA(50), float32 5000 x 2000, decaying": ("PCA(50), 5000 x 2000", None),
    "IncrementalPCA, decaying": ("IncrementalPCA(50), 20000 x 1000", None),
}
PEERS = {"gelsy": "SciPy's gelsy", "SVD": "SciPy's SVD", "torch SVD": "MKL's SVD"}


def main(record: str, picture: str) -> None:
    rows = [json.loads(line) for line in Path(record).read_text().splitlines()]
    recorded, ratios, labels = {row["title"]: row["ratios"] for row in rows}, [], []
    for title, (_, peers) in JOBS.items():
        best = min(peers or recorded[title], key=recorded[title].get)
        original = "SciPy" if title.startswith("null_space") else "NumPy"
        ratios.append(recorded[title][best])
        labels.append(f"{ratios[-1]:.1f}x {(PEERS | {'original': original}).get(best, best)}")
    figure, (ax,) = figures.new(1, 1, "Times as fast as the fastest peer")
    figure.set_size_inches(8, 4)
    bars = ax.barh([job for job, _ in JOBS.values()], ratios, height=0.6)
    ax.bar_label(bars, labels, padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_xlim(0, 1.3 * max(ratios))
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figures.save(figure, picture)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: chart.py RECORD PICTURE")
    main(*sys.argv[1:])

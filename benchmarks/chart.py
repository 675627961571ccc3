"""Draw the README's chart from the ratios that the other benchmarks wrote with --record."""

import json
import sys
from pathlib import Path

from randqlp._support import figures

# Without a gap at the cutoff, gelsy's answer is not the SVD's, and only these peers count.
SVDS = "original", "MKL"

# A record's title, what to call the job, and the peers that give the same answer, if not all do.
JOBS = {
    "lstsq at 1e-7, wide kernel": ("least squares, Gaussian kernel, n = 2000", SVDS),
    "lstsq at 1e-7, blur": ("least squares, blur, n = 2000", SVDS),
    "lstsq at 1e-7, Cauchy": ("least squares, Cauchy matrix, n = 2000", SVDS),
    "lstsq at 1e-7, snapshots": ("least squares, 6000 x 1000 snapshots", SVDS),
    "lstsq at 1e-7, nnc1374": ("least squares, nnc1374", SVDS),
    "matrix_rank, n = 4000, rank 4000": ("rank, Gaussian, n = 4000", None),
    "lstsq, n = 4000, rank 3900": ("least squares, Gaussian of rank 3900", None),
    "null_space, n = 4000, rank 3900": ("null space, the same", None),
    "pinv, n = 4000, rank 3900": ("pseudoinverse, the same", None),
    "rank 50, sparse, exact": ("exact rank 50 of sparse 200000 x 20000", None),
    "PCA(50), float32 5000 x 2000, decaying": ("PCA(50), 5000 x 2000", None),
    "IncrementalPCA, decaying": ("IncrementalPCA(50), 20000 x 1000", None),
}
PEERS = {"gelsy": "SciPy's gelsy"}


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

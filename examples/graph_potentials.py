"""Count a graph's components and solve for its potentials, with no dense copy of its matrix."""

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from randqlp import linalg

# Survey points on three islands. Neighbours have measured the difference of their heights.
rng, count = np.random.default_rng(0), 30_000
island = rng.integers(3, size=count)
points = rng.random((count, 2)) + 2 * island[:, None]
heights = 50 * np.sin(3 * points).sum(axis=1)
starts = np.repeat(np.arange(count), 6)
ends = KDTree(points).query(points, range(2, 8))[1].ravel()
measured = heights[ends] - heights[starts] + 0.1 * rng.standard_normal(len(ends))

# The incidence matrix has a row for each edge, with -1 at its start and 1 at its end.
identity = scipy.sparse.eye_array(count, format="csr")
A = identity[ends] - identity[starts]
gigabytes = 8e-9 * len(ends) * count
print(f"{len(ends)} edges and {count} points; dense, A would take {gigabytes:.0f} GB")

# A vector that is constant on each component has no differences, so it lies in the null space.
print("components:", linalg.null_space(A).shape[1])

# The solution of least norm has a mean of zero on each component.
x = linalg.lstsq(A, measured)[0]
means = np.bincount(island, heights) / np.bincount(island)
print(f"error of the heights: {np.std(x - (heights - means[island])):.3f}, from noise of 0.1")

"""The plan of a sparse factorization, against the factors themselves."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import splu

from randqlp._kernels import superlu

from helpers import gaussian


def scattered(m, n, per_row, seed):
    rng = np.random.default_rng(seed)
    return scipy.sparse.csr_array(gaussian(m, n, seed=seed) * (rng.random((m, n)) < per_row / n))


@pytest.mark.parametrize("seed", range(40))
def test_the_count_is_that_of_the_cholesky_factor(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 150, 2)
    X = scattered(m, n, rng.choice([0.5, 2, 3, 10]), seed)
    order, entries, flops = superlu.plan(X)
    assert sorted(order) == list(range(n))
    filled = ((abs(X).T @ abs(X)).toarray() + np.eye(n) != 0)[order][:, order]
    for j in range(n):
        filled[j:, j:] |= np.outer(filled[j:, j], filled[j:, j])
    counts = np.tril(filled).sum(axis=0)
    assert (entries, flops) == (2 * counts.sum(), 2 * counts @ counts)


@pytest.mark.parametrize("seed", range(5))
def test_it_bounds_an_lu_with_pivoting(seed):
    K = (scattered(300, 300, 2, seed) + 0.01 * scipy.sparse.eye_array(300)).tocsr()
    order, entries, _ = superlu.plan(K)
    lu = splu(K[order][:, order].tocsc(), "NATURAL", 1.0, relax=1)
    assert lu.L.nnz + lu.U.nnz <= entries
    y = K @ gaussian(300, 2)
    np.testing.assert_allclose(K @ superlu.lu(K, order, pivots=True)(y), y, atol=1e-10)


def test_a_dense_column_comes_last_and_fills_nothing():
    X = scipy.sparse.hstack([np.ones((400, 1)), scipy.sparse.eye_array(400)], format="csr")
    order, entries, _ = superlu.plan(X)
    assert (order[-1], entries) == (0, 2 * (2 * 400 + 1))

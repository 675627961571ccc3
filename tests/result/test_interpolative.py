import numpy as np
import pytest

from randqlp import gallery, qlp

from helpers import DTYPES, SYNTHETIC, named, spec


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(30, 20), (20, 30)])
@pytest.mark.parametrize("rank", [0, 1, 7, 18, 20])
def test_exact_rank(dtype, shape, rank):
    A = spec(*shape, np.linspace(2, 1, rank), dtype)
    for f in qlp(A), qlp(A, rank=rank):
        columns, X = f.interpolative()
        assert (list(columns), X.dtype) == (sorted(set(columns)), dtype)
        np.testing.assert_array_equal(X[:, columns], np.eye(rank))
        assert abs(X).max(initial=0) <= 2
        np.testing.assert_allclose(A[:, columns] @ X, A, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("name", [*SYNTHETIC, "kahan"])
@pytest.mark.parametrize("k", [10, 99])
def test_a_cutoff_in_the_spectrum(name, k):
    A = gallery.kahan(100) if name == "kahan" else named(name)[0][:300, :200]
    s = np.linalg.svdvals(A)
    for columns, X in (
        qlp(A).interpolative(atol=(s[k - 1] * s[k]) ** 0.5),
        qlp(A, rank=k).interpolative(rtol=0),
    ):
        assert abs(len(columns) - k) <= 1
        assert abs(X).max() <= 2
        assert np.linalg.norm(A - A[:, columns] @ X, 2) <= 10 * s[len(columns)] + 1e-14


@pytest.mark.parametrize("rank", [2, 7])
def test_any_library(xp, rank):
    A = spec(12, 8, np.linspace(2, 1, rank), complex)
    columns, X = map(xp.get, qlp(xp.put(A)).interpolative(rtol=1e-9))
    np.testing.assert_allclose(A[:, columns] @ X, A, atol=1e-13)

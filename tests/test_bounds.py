import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from randqlp import bounds, qlp

from helpers import spec


@given(
    ratios=st.lists(st.floats(0.3, 1) | st.just(1.0) | st.just(0.01), min_size=2, max_size=10),
    extra=st.tuples(st.integers(0, 8), st.booleans()),
    dtype=st.sampled_from([np.float64, np.complex128]),
    split=st.floats(0, 0.999),
    seed=st.integers(0, 10**6),
)
def test_every_inequality_holds(ratios, extra, dtype, split, seed):
    s, r = np.maximum(np.cumprod(ratios), 1e-4), len(ratios)
    shape = (r + extra[0], r) if extra[1] else (r, r + extra[0])
    rows = bounds.evaluate(spec(*shape, s, dtype, seed), 1 + int(split * (r - 1)), rng=seed)
    assert len({row.name for row in rows}) == 11
    for name, measured, bound in rows:
        assert measured <= bound * (1 + 1e-9) + 1e-10, name


def test_the_bounds_are_close_enough_to_mean_something():
    rows = bounds.evaluate(spec(30, 20, np.r_[np.ones(5), np.full(15, 0.01)]), 5)
    for name, measured, bound in rows:
        assert bound / 4 < measured <= bound * (1 + 1e-9), name


def test_theorem_1_as_printed_is_false():
    # It puts L's diagonal between sigma_i / sqrt(1 + psi_i^4 w^2) and sigma_i. Here w = 0,
    # so the diagonal would have to be (2, 1). Only the singular values of L11 are.
    A = np.diag([2.0, 1.0, 0.1])
    Omega = np.array([[1.0, 1, 0], [4, -1, 0], [0, 0, 1]])
    L = qlp(A, sketch=Omega).L
    np.testing.assert_allclose(L.diagonal()[:2], [2.5**0.5, 1.6**0.5])
    np.testing.assert_allclose(np.linalg.svdvals(L[:2, :2]), [2, 1])


@pytest.mark.parametrize("k", [0, 3, 4])
def test_a_bad_split(k):
    with pytest.raises(ValueError, match="k must be"):
        bounds.evaluate(np.diag([1.0, 1, 0, 0]), k)

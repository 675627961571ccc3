"""What mypy should make of a user's program. A line that it must reject says so."""

from typing import Any, assert_type

import numpy as np

import randqlp
from randqlp import linalg

Array = np.ndarray[Any, np.dtype[Any]]
A, b = np.eye(5, dtype=np.float32), np.ones(5)

f = randqlp.qlp(A, rank=np.intp(3), tol=np.float32(0.7), rng=np.int64(1))
Q, L, P = f
assert_type(Q, Array)
assert_type(f.L, Array)
assert_type(f.singular_values, Array)
assert_type(f.rank(rtol=np.float32(0.5), atol=np.int8(0)), int)
assert_type(f.solve(b), Array)
assert_type(f @ b, Array)
assert_type(f.truncate(rank=np.int32(2)).append_rows(b).pinv(), Array)
assert_type(f.interpolative().X, Array)
assert_type(randqlp.svd(A, rank=np.uint8(2)).S, Array)
assert_type(randqlp.regress(A[:, :2], b, ridge=np.float32(1)).coefficients, Array)
assert_type(randqlp.gallery.blur(np.int16(9), width=np.float32(2)), Array)

assert_type(linalg.pinv(A, rtol=np.float32(0.1)), Array)
assert_type(linalg.pinv(A, return_rank=True)[0], Array)
assert_type(linalg.lstsq(A, b, np.float32(0.1))[0], Array)
assert_type(linalg.null_space(A, np.float32(0.1)), Array)
assert_type(linalg.orth(A), Array)
assert_type(linalg.svdvals(A), Array)
assert_type(linalg.svds(A, np.intp(2))[0], Array)
assert_type(linalg.svds(A, k=2, return_singular_vectors=False), Array)
assert_type(linalg.randomized_svd(A, np.intp(2))[1], Array)
assert_type(linalg.svd_lowrank(A, np.intp(2))[2], Array)

# Any other kind of matrix is accepted, and nothing is claimed of its results.
assert_type(linalg.pinv([[1, 2]]), Any)
assert_type(randqlp.qlp([[1, 2]]).Q, Any)


def keep(result: randqlp.QLP) -> randqlp.SVDResult:
    return result.svd()


def mistakes() -> None:
    randqlp.qlp(A, rank=2.5)  # type: ignore[arg-type]
    randqlp.qlp(A).rank(rtol="small")  # type: ignore[arg-type]
    linalg.pinv(A).no_such_method()  # type: ignore[attr-defined]
    assert_type(randqlp.load("f.npz").Q, Array)


keep(f)

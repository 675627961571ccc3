import _thread
import signal
import threading
import time

import numpy as np
import pytest
import scipy.linalg

from randqlp import linalg, qlp
from randqlp._kernels import lapack
from randqlp._support.tuning import tuning

from helpers import DTYPES, REAL, SYNTHETIC, gaussian, hard_matrices, named, spec


def assert_values(found, A, expected=None):
    if expected is None:
        expected = scipy.linalg.svdvals(A.astype(np.promote_types(A.dtype, float)))
    assert (found.dtype, found.shape) == (A.real.dtype, expected.shape)
    assert (np.diff(found) <= 0).all()
    assert abs(found - expected).max() <= max(*A.shape, 8) * np.finfo(A.dtype).eps * expected[0]


@pytest.fixture
def banded(tiny_blocks):
    tuning.banded_order = 2
    tuning.band_widths = tuning.band_widths_avx512 = ((0, 4),)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "shape", [(2, 2), (4, 4), (5, 5), (8, 9), (23, 22), (24, 24), (13, 10), (10, 31), (70, 9)]
)
def test_hard_matrices(banded, shape, dtype):
    for A in hard_matrices(*shape, dtype).values():
        A.flags.writeable = False
        assert_values(linalg.svdvals(A), A)


@pytest.mark.parametrize("name", [*SYNTHETIC, *REAL])
@pytest.mark.slow
def test_the_gallery_and_the_public_matrices(name):
    tuning.banded_order = 100
    A, s = named(name)
    assert_values(linalg.svdvals(A), A, s)


def test_all_that_rests_on_it(banded, monkeypatch):
    calls, finish = [], lapack.gbbrd
    monkeypatch.setattr(lapack, "gbbrd", lambda a: calls.append(1) or finish(a))
    A = spec(40, 40, s := np.geomspace(1, 0.01, 40))
    f = qlp(A)
    assert_values(f.svdvals(), A, s)
    assert_values(linalg.lstsq(A, A[0], singular_values=True)[3], A, s)
    assert linalg.cond(A) == pytest.approx(100)
    assert linalg.matrix_rank(A, rtol=0.1) == f.rank(rtol=0.1) == 20
    assert len(calls) == 5


@pytest.mark.parametrize("shape", [(9, 6), (3, 6, 6), (0, 4), (2, 0, 3)])
def test_any_library(xp, shape):
    A = gaussian(1, int(np.prod(shape))).reshape(shape)
    np.testing.assert_allclose(xp.get(linalg.svdvals(xp.put(A))), np.linalg.svdvals(A))
    if A.size:
        np.testing.assert_allclose(xp.get(linalg.cond(xp.put(A))), np.linalg.cond(A))
    if A.ndim == 2:
        np.testing.assert_allclose(xp.get(qlp(xp.put(A)).svdvals()), np.linalg.svdvals(A))


@pytest.mark.parametrize("p", [None, 2, -2, 1, -1, np.inf, "fro"])
def test_cond_is_numpys(p):
    for A in gaussian(5, 5, "F"), np.zeros((2, 2)), np.diag([1.0, 0]), np.ones((0, 2, 2)):
        found, expected = linalg.cond(A, p), np.linalg.cond(A, p)
        assert (type(found), found.dtype) == (type(expected), expected.dtype)
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_bad_input(banded):
    A = gaussian(9, 9)
    A[3, 4] = np.inf
    for a in A, A[None]:
        with pytest.raises(ValueError, match="row 3, column 4"):
            linalg.svdvals(a)
    with pytest.raises(np.linalg.LinAlgError, match="empty"):
        linalg.cond(np.ones((0, 2)))


def test_no_thread_is_left_in_lapack_after_ctrl_c(banded, monkeypatch):
    running, original = [], lapack.gbbrd

    def interrupted(a):
        running.append(threading.current_thread())
        _thread.interrupt_main()
        time.sleep(0.2)
        return original(a)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals go to the main thread")
    monkeypatch.setattr(lapack, "gbbrd", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            linalg.svdvals(gaussian(30, 30))
    finally:
        signal.signal(signal.SIGINT, before)
    assert running == [threading.main_thread()]

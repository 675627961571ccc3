from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import randqlp
from randqlp import qlp

from helpers import assert_qlp, gaussian

ROUTES = [{}, {"sketch": "gaussian"}, {"rank": 2}, {"tol": 0.5}]


@pytest.mark.parametrize("options", [*ROUTES, {"rank": 0}, {"check_finite": False}])
@pytest.mark.parametrize(
    "wrap", [np.asarray, np.asfortranarray, scipy.sparse.csr_array, scipy.sparse.csc_array]
)
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, complex(0, np.nan)])
def test_a_bad_entry_is_named(bad, wrap, options):
    A = np.ones((200, 150), type(bad))
    A[7, 3] = bad
    with pytest.raises(ValueError, match="row 7, column 3"):
        qlp(wrap(A), **options)


def test_a_bad_right_hand_side_is_named():
    f = qlp(np.eye(3))
    with pytest.raises(ValueError, match="b must be finite.*index 1"):
        f.solve([1, np.nan, 3])
    with pytest.raises(ValueError, match=r"shape \(3,\) or \(3, k\)"):
        f.solve([1, 2])


@pytest.mark.parametrize("shape", [(0, 5), (5, 0), (0, 0), (4, 6), (6, 4)])
@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
def test_empty_and_zero_matrices(shape, wrap):
    (m, n), f = shape, qlp(wrap(np.zeros(shape)))
    assert_qlp(np.zeros(shape), f)
    assert f.rank() == 0
    for basis, size in (f.null_space(), n), (f.left_null_space(), m):
        np.testing.assert_allclose(basis @ basis.T, np.eye(size), atol=1e-14)
    assert (f.column_space().shape, f.row_space().shape) == ((m, 0), (n, 0))
    np.testing.assert_array_equal(f.solve(np.ones(m)), np.zeros(n), strict=True)
    np.testing.assert_array_equal(f.pinv(), np.zeros((n, m)), strict=True)
    np.testing.assert_array_equal(f.to_array(), np.zeros(shape), strict=True)
    np.testing.assert_array_equal(f.singular_values, np.zeros(min(shape)), strict=True)
    assert len(f.independent_columns()) == 0
    assert f.svd().U.shape == (m, min(shape))
    assert f.truncate(tol=0.1).L.shape == qlp(wrap(np.zeros(shape)), tol=0.1).L.shape == (0, 0)


def read_only(A):
    A = A.copy()
    A.flags.writeable = False
    return A


def unaligned(A):
    return np.frombuffer(b"\0" + A.tobytes(), A.dtype, offset=1).reshape(A.shape)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("options", ROUTES)
@pytest.mark.parametrize(
    "wrap",
    [
        read_only,
        unaligned,
        np.asfortranarray,
        np.matrix,
        np.ma.masked_array,
        np.ndarray.tolist,
        pd.DataFrame,
        lambda A: pd.DataFrame(A).astype("Float64"),
        lambda A: np.repeat(A, 2, axis=1)[:, ::2],
        lambda A: A[::-1, ::-1].copy()[::-1, ::-1],
        lambda A: A.astype(">f8"),
    ],
)
def test_every_kind_of_array_gives_the_same_result(wrap, options):
    for A in gaussian(90, 70), gaussian(70, 90):
        given = wrap(A.copy())
        for ours, expected in zip(qlp(given, **options), qlp(A, **options), strict=True):
            assert type(ours) is np.ndarray
            np.testing.assert_allclose(ours, expected, atol=1e-9)
        np.testing.assert_array_equal(np.asarray(given, float), A)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(90, 70), (70, 70), (70, 90)])
@pytest.mark.parametrize("scale", [1, 1e300])
def test_overwrite_a(shape, order, scale):
    A = gaussian(*shape, complex) * np.logspace(0, -3, shape[1]) * scale
    assert_qlp(A, qlp(A.copy(order), overwrite_a=True))
    assert_qlp(A, qlp(read_only(A), overwrite_a=True))


@pytest.mark.parametrize(
    ("given", "kept"), [(bool, "f8"), ("i1", "f8"), ("u8", "f8"), ("f2", "f4"), (">c8", "c8")]
)
@pytest.mark.parametrize("options", ROUTES)
def test_dtypes(given, kept, options):
    f = qlp(np.ones((5, 4), given), **options)
    assert f.dtype == np.dtype(kept)
    np.testing.assert_allclose(f.to_array(), 1, atol=1e-5)


@pytest.mark.parametrize(
    ("a", "error", "message"),
    [
        ([1.0, 2.0], ValueError, "2-D.*reshape"),
        (np.ones((2, 2, 2)), ValueError, "3-D"),
        ([["1", "2"]], TypeError, "strings"),
        (np.ones((2, 2), object), TypeError, "objects"),
        (None, TypeError, "objects"),
        ([[1, 2], [3]], ValueError, "ragged"),
        (np.ma.masked_equal([[1, 2], [3, 4]], 3), ValueError, r"masked.*\(1, 0\)"),
        (pd.DataFrame({"a": pd.array([1, None])}), ValueError, "row 1, column 0"),
        (pd.DataFrame({"a": [1], "b": ["x"]}), TypeError, "numeric columns"),
        (np.full((9, 9), 3e38, np.float32), ValueError, "overflows"),
        (np.full((9, 9), 1e308), ValueError, "overflows"),
    ],
)
def test_what_is_not_a_matrix(a, error, message):
    with pytest.raises(error, match=message):
        qlp(a)


@pytest.mark.skipif(np.dtype(np.longdouble).itemsize == 8, reason="long double is double here")
def test_long_double_is_not_rounded_silently():
    with pytest.raises(TypeError, match="long double"):
        qlp(np.ones((2, 2), np.longdouble))


@pytest.mark.parametrize(
    "a",
    [scipy.sparse.eye_array(10**6), np.broadcast_to(1.0, (2**31 + 1, 10**4))],
    ids=["sparse", "long"],
)
def test_what_cannot_fit_is_refused(a):
    with pytest.raises(MemoryError, match=r"[0-9] TB of memory.*rank= or tol="):
        qlp(a)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rank": 4}, ValueError, r"min\(m, n\) = 3"),
        ({"rank": -1}, ValueError, "rank"),
        ({"rank": 1.5}, TypeError, "rank"),
        ({"rank": True}, TypeError, "rank"),
        ({"tol": -1}, ValueError, "tol"),
        ({"tol": np.nan}, ValueError, "tol"),
        ({"tol": "0.1"}, TypeError, "tol"),
        ({"power_iterations": -1}, ValueError, "power_iterations"),
        ({"oversample": 2}, ValueError, "low rank only"),
        ({"sketch": "fast"}, ValueError, "sketch"),
        ({"sketch": np.ones((3, 3))}, ValueError, "5 rows"),
        ({"sketch": np.ones((5, 3), complex)}, TypeError, "complex"),
        ({"rng": "seed"}, TypeError, "rng"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        qlp(np.ones((5, 3)), **options)


def test_a_frame_of_decimals_beside_integers():
    frame = pd.DataFrame({"price": [Decimal("1.5"), Decimal(2), Decimal(7)], "count": [1, 2, 3]})
    assert_qlp(np.array([[1.5, 1], [2, 2], [7, 3]]), qlp(frame))
    frame.loc[1, "price"] = None
    with pytest.raises(ValueError, match="row 1, column 0"):
        qlp(frame)


def test_an_operator_whose_adjoint_only_wraps_it():
    A = np.random.default_rng(0).standard_normal((30, 4))

    class Wrapped(LinearOperator):
        def _matvec(self, x):
            return A @ x

        def _rmatvec(self, y):
            return A.T @ y

        def _adjoint(self):
            return super()._adjoint()

    Q, L, P = qlp(Wrapped(A.dtype, A.shape), rank=4)
    np.testing.assert_allclose(Q @ L @ P.T, A, atol=1e-12)


@pytest.mark.skipif(np.dtype("g") != np.float64, reason="long double is wider than double here")
@pytest.mark.parametrize("dtype", "gG")
@pytest.mark.parametrize("shape", [(6, 4), (3000, 40), (400, 400)])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
def test_long_double_that_is_double(store, shape, dtype):
    double = gaussian(*shape, {"g": float, "G": complex}[dtype])
    A = store(double.astype(dtype))
    b = double[:, 0].astype(dtype)
    s = np.linalg.svdvals(double)
    np.testing.assert_allclose(randqlp.qlp(A).svdvals(), s)
    np.testing.assert_allclose(randqlp.svd(A, rank=2, exact=True).S, s[:2])
    np.testing.assert_allclose(randqlp.linalg.svd(A, False).S, s)
    np.testing.assert_allclose(randqlp.linalg.cond(A), s[0] / s[-1])
    assert randqlp.linalg.matrix_rank(A) == len(s)
    for x in randqlp.linalg.lstsq(A, b)[0], randqlp.linalg.pinv(A) @ b, randqlp.qlp(A).solve(b):
        np.testing.assert_allclose(x, np.eye(len(s))[0], atol=1e-9)
    if dtype == "g" and store is not aslinearoperator and shape[0] > shape[1]:
        np.testing.assert_allclose(randqlp.regress(A, b).coefficients[0], 1)
        assert randqlp.estimators.PCA(2).fit_transform(A).shape == (len(b), 2)

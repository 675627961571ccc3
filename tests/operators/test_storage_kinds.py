import h5py
import numpy as np
import pytest
import scipy.signal
import scipy.sparse
import zarr
from scipy.sparse.linalg import LinearOperator

from randqlp import linalg, qlp, svd
from randqlp._operators import select, sparse
from randqlp._operators.base import Operator, Options
from randqlp._support.tuning import tuning

from helpers import assert_qlp, error_of, gaussian, peak_bytes, spec


@pytest.fixture(params=["memmap", "memmap-F", "hdf5", "zarr"])
def on_disk(request, tmp_path):
    tuning.block_bytes = 2**18

    def store(A):
        if request.param == "hdf5":
            return h5py.File(tmp_path / "a.h5", "w").create_dataset("A", data=A, chunks=(170, 150))
        if request.param == "zarr":
            return zarr.create_array(tmp_path / "a.zarr", data=A, chunks=(170, 150))
        np.save(tmp_path / "a.npy", np.asfortranarray(A) if request.param[-1] == "F" else A)
        return np.load(tmp_path / "a.npy", mmap_mode="r")

    return store


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_on_disk_gives_what_memory_gives(on_disk, dtype):
    A = spec(400, 300, 0.8 ** np.arange(200), dtype)
    stored = on_disk(A)
    for options in {"rank": 10}, {"tol": 1e-4}:
        ours, expected = qlp(stored, **options), qlp(A, **options)
        np.testing.assert_allclose(ours.to_array(), expected.to_array(), atol=1e-5)
        assert ours.errors[-1] == pytest.approx(error_of(A, ours), rel=0.01)
    assert_qlp(A, qlp(stored, overwrite_a=True))
    np.testing.assert_array_equal(stored[:], A)


@pytest.mark.slow
def test_on_disk_is_read_in_blocks(on_disk):
    A = spec(2000, 1500, np.ones(5))
    stored = on_disk(A)
    assert peak_bytes(lambda: qlp(stored, rank=5)) < A.nbytes / 5


def test_a_bad_entry_on_disk_is_named(on_disk):
    A = np.ones((400, 300))
    A[377, 288] = np.nan
    with pytest.raises(ValueError, match="row 377, column 288"):
        qlp(on_disk(A), rank=2)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float32, np.complex128, np.int16])
@pytest.mark.parametrize("shape", [(2500, 2000), (60000, 100)])
@pytest.mark.medium
def test_an_array_is_not_copied(order, dtype, shape):
    tuning.block_bytes = 2**20
    A = np.asarray(100 * gaussian(shape[0], 2) @ gaussian(2, shape[1]), dtype, order=order)
    whole = A.size * (8 if dtype is np.int16 else A.itemsize)
    assert peak_bytes(lambda: qlp(A, rank=2)) < (0.3 if shape[1] > 100 else 0.8) * whole


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "lil", "dok", "dia"])
def test_every_sparse_format(layout, kind):
    A = scipy.sparse.diags_array(
        [0.9 ** np.arange(300), np.full(300, 0.01j)], offsets=[0, 2], shape=(300, 400)
    )
    f = qlp(getattr(scipy.sparse, f"{layout}_{kind}")(A), rank=10)
    np.testing.assert_allclose(f.singular_values, np.linalg.svdvals(A.toarray())[:10], rtol=1e-3)
    assert f.errors[-1] == pytest.approx(error_of(A.toarray(), f))


def test_repeated_entries_add_up_and_are_left_as_they_are():
    A = scipy.sparse.csr_array((np.int8([100, 100]), [0, 0], [0, 2, 2]), shape=(2, 2))
    assert qlp(A, rank=1).errors[0] == pytest.approx(200)
    assert A.nnz == 2


def test_a_huge_sparse_matrix_is_never_made_dense():
    A = scipy.sparse.diags_array(np.r_[8.0, 4.0, 2.0, np.full(99_997, 1e-9)])
    f = qlp(A, tol=1e-6)
    np.testing.assert_allclose(f.singular_values, [8, 4, 2])
    assert f.errors[-1] == pytest.approx(1e-9 * 99_997**0.5, rel=0.01)


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_sparse_products_split_over_threads(tiny_blocks, layout):
    A = scipy.sparse.random_array((90, 70), density=0.4, format=layout, dtype=complex, rng=0)
    operator = sparse.Sparse(A, Options(np.random.default_rng(0)))
    x, y = gaussian(70, 3, complex), gaussian(90, 3, complex)
    np.testing.assert_allclose(operator.multiply(x), A @ x)
    np.testing.assert_allclose(operator.adjoint_multiply(y), A.conj().T @ y)
    assert operator.residual(y, x).value == pytest.approx(np.linalg.norm(A - y @ x.conj().T))


@pytest.mark.parametrize("options", [{}, {"rank": 2}, {"tol": 0.1}])
@pytest.mark.parametrize("shape", [(300, 200), (20, 30)])
def test_an_operator_needs_an_adjoint(options, shape):
    A = gaussian(*shape)
    with pytest.raises(TypeError, match="no adjoint.*rmatvec"):
        qlp(LinearOperator(shape, matvec=lambda x: A @ x), **options)


@pytest.mark.parametrize("shape", [(30, 20), (20, 30)])
def test_an_operator_can_be_factored_in_full(shape):
    A = gaussian(*shape, complex)
    assert_qlp(A, qlp(LinearOperator(shape, lambda x: A @ x, lambda y: A.conj().T @ y)))


def test_an_operator_that_returns_nan():
    operator = LinearOperator((5, 5), lambda x: x * np.nan, lambda x: x * np.nan, dtype=float)
    with pytest.raises(ValueError, match="operator's product must be finite"):
        qlp(operator, rank=1)


class Diagonal(Operator):
    """The example of CONTRIBUTING.md."""

    def __init__(self, a, options):
        super().__init__((len(a), len(a)), np.dtype(float), options)
        self.entries = np.array(a, self.dtype)[:, None]

    def multiply(self, x):
        return self.entries * x

    adjoint_multiply = multiply


def test_a_new_kind_takes_two_products_and_one_line(monkeypatch):
    monkeypatch.setattr(select, "Diagonal", Diagonal, raising=False)
    monkeypatch.setitem(select.KINDS, "builtins:range", f"{select.__name__}:Diagonal")
    assert qlp(range(200)).rank() == 199
    np.testing.assert_allclose(qlp(range(200), rank=2).singular_values, [199, 198], rtol=0.01)


def filter_products():
    def matvec(x):
        assert x.ndim == 1
        return scipy.signal.lfilter([1], [1, -0.9], x)

    return matvec, lambda y: matvec(y[::-1])[::-1]


class Filter(LinearOperator):
    _matvec, _rmatvec = map(staticmethod, filter_products())


class ForeignFilter:
    """Like an operator of PyLops, it is no subclass of SciPy's."""

    shape, dtype = (200, 200), np.dtype(float)
    matvec, rmatvec = map(staticmethod, filter_products())


FILTER = LinearOperator((200, 200), *filter_products(), dtype=float)


@pytest.mark.parametrize(
    "operator",
    [FILTER, FILTER.T, 0.5 * (FILTER + FILTER), Filter(float, (200, 200)).H, ForeignFilter()],
)
def test_a_matvec_gets_flat_vectors(operator):
    np.testing.assert_allclose(svd(operator, rank=3, exact=True).S, [9.90, 9.62, 9.20], atol=0.006)
    assert linalg.matrix_rank(operator) == 200


def test_an_operator_that_multiplies_blocks_gets_them():
    A, calls = gaussian(90, 60), []
    operator = LinearOperator(A.shape, calls.append, None, A.dot, float, A.T.dot)
    assert_qlp(A, qlp(operator))
    assert not calls


@pytest.mark.parametrize("options", [{}, {"rank": 3}, {"tol": 0.5}])
def test_a_wrong_adjoint_is_refused(options):
    A = gaussian(40, 40, complex)
    with pytest.raises(ValueError, match="not the adjoint"):
        qlp(LinearOperator(A.shape, A.dot, A.T.dot, dtype=complex), **options)
    with pytest.warns(UserWarning, match="not the adjoint"):
        qlp(LinearOperator(A.shape, A.dot, (1.001 * A.conj().T).dot, dtype=complex), **options)

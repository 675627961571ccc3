"""Principal components: the leading singular values and right vectors, and what they leave."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from randqlp._api import route
from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays
from randqlp._operators import centred, dense, select
from randqlp._operators.base import Operator, Options
from randqlp._operators.dense import View
from randqlp._qlp import gram, truncation
from randqlp._qlp.request import Request
from randqlp._qlp.stopping import Goal
from randqlp._support import checks
from randqlp._support.types import NDArray

# Data with at most this many columns, and this many times as many rows, is long and thin.
_THIN_COLUMNS, _THIN = 1000, 10

# Up to this many entries, a centred copy is quicker than blocks and too small to matter.
_SMALL = 2**17

# A column whose spread is below this many eps of its mean is constant.
_ROUNDING = 4


class Components(NamedTuple):
    s: NDArray
    Vh: NDArray
    norm: float  #: of the whole matrix
    rest: float  #: the norm of what the components leave


def is_thin(shape: tuple[int, int]) -> bool:
    return shape[1] <= _THIN_COLUMNS and shape[0] >= _THIN * shape[1]


def centre(X: Any, rng: np.random.Generator) -> tuple[Operator, NDArray]:
    """The data less its column means, and those means. Long, thin data is not copied."""
    with np.errstate(all="ignore"):
        A, mean = _centre(X, rng)
    checks.finite(mean, "The mean of the data")
    return A, mean


def is_lazy(X: Any) -> bool:
    return not select.backend_of(X).uses_host_memory and select.kind_of(X) is not None


def less(X: Any, mean: NDArray | None, rng: np.random.Generator) -> Any:
    """The operator for a lazy array, with `mean` taken off."""
    kind = select.kind_of(X)
    assert kind is not None
    return kind(X, Options(rng), mean)


def lazy_scores(X: Any, mean: NDArray | None, V: NDArray) -> Any:
    """(X - mean) V, as a Dask array that is not yet computed."""
    return less(X, mean, checks.generator(0)).lazy_product(V)


def _centre(X: Any, rng: np.random.Generator) -> tuple[Operator, NDArray]:
    if is_lazy(X):
        mean = less(X, None, rng).column_sums() / X.shape[0]
        A = less(X, mean, rng)
        return A, mean.astype(A.dtype)
    if scipy.sparse.issparse(X) or (X.size > _SMALL and X.shape[0] >= _THIN * X.shape[1]):
        A = centred.centred(X, rng)
        return A, A.mean.astype(X.dtype)
    weights = np.full(len(X), 1 / len(X), X.dtype)
    mean = arrays.matmul(weights[None], X)[0]
    X = X - mean
    # A large mean leaves its own rounding error behind, which a second pass removes.
    rest = arrays.matmul(weights[None], X)[0]
    X -= rest
    return dense.InMemory(X, Options(rng, overwrite=True)), mean + rest


def standardized(X: Any, rng: np.random.Generator, scale: bool) -> tuple[Operator, NDArray]:
    """Any stored matrix, centred where it lies; and which columns `scale` found constant."""
    sparse, (m, n) = scipy.sparse.issparse(X), X.shape
    dtype = np.dtype(float) if scale else checks.working_dtype(X.dtype)
    if sparse:
        X = scipy.sparse.csr_array(X.astype(dtype))
        select.operator(X, Options(rng)).norm()  # checks the entries
    else:
        X = X.astype(dtype, copy=False) if type(X) is np.ndarray else View(X, dtype=dtype)
    with np.errstate(all="ignore"):
        A = centred.centred(X, rng)
    if not np.isfinite(A.mean).all():
        select.operator(X, Options(rng)).norm()  # which says where
    if not scale:
        return A, np.zeros(n, bool)
    norms = A.column_norms() if isinstance(A, centred.CentredArray) else _sparse_norms(X, A.mean)
    deviations = norms / np.sqrt(m - 1)
    constant = deviations <= _ROUNDING * checks.EPS["d"] * abs(A.mean)
    weights = np.where(constant, 0, 1 / np.where(constant, 1, deviations))
    if sparse:
        X = X @ scipy.sparse.diags_array(weights)
    else:
        X = (X - A.mean) * weights if type(X) is np.ndarray else View(X, weights=weights)
    return centred.centred(X, rng), constant


def _sparse_norms(X: Any, mean: NDArray) -> NDArray:
    X.sum_duplicates()
    (m, n), scale = X.shape, abs(X).max(axis=0).toarray().ravel()
    scale[scale == 0] = 1
    squares = np.bincount(X.indices, ((X.data - mean[X.indices]) / scale[X.indices]) ** 2, n)
    return scale * np.sqrt(
        squares + (m - np.bincount(X.indices, minlength=n)) * (mean / scale) ** 2
    )


def by_route(A: Operator, request: Request) -> Components:
    """As `randqlp.svd` finds them."""
    if request.tol is not None and A.norm() == 0:
        request = Request(request.rng, 1)
    f = route(A, request)
    _, s, V = truncation.small_svd(NUMPY, f.local_T)
    return _signed(s, f.backend.local(f.right.apply(V)), A.norm(), float(f.residual))


def by_covariance(A: Operator, rank: int | None, tol: float | None) -> Components:
    """From the Gram matrix of a tall A, in one pass unless its spectrum is too steep for that."""
    goal = Goal(A.shape[1] if rank is None else rank, tol, NUMPY.eps(A.dtype), approximates=False)
    values, V, k = gram.leading(A, goal, spare=1)
    norm = A.norm()
    k = k if norm or tol is None else 1
    s = (norm * np.sqrt(values[:k])).astype(NUMPY.real_dtype(A.dtype))
    return _signed(s, V[:, :k].astype(A.dtype), norm, norm * float(np.sqrt(values[k:].sum())))


def by_svd(A: Operator, rank: int | None, tol: float | None) -> Components:
    """From LAPACK's SVD, for a matrix that is small or is wanted nearly whole."""
    norm, core = A.norm(), A.core()
    assert core is not None
    options = {"overwrite_a": A.core_is_disposable, "check_finite": False}
    V, s, _ = scipy.linalg.svd(core.T.T, full_matrices=False, **options)
    if tol is not None:
        left = 1 - np.cumsum((s / (norm or 1.0)) ** 2, dtype=np.float64)
        rank = min(int(np.count_nonzero(left >= tol * tol)) + 1, len(s)) if norm else 1
    return _signed(s[:rank], V[:, :rank].conj(), norm, arrays.norm(s[rank:]))


def _signed(s: NDArray, V: NDArray, norm: float, rest: float) -> Components:
    return Components(
        s, np.ascontiguousarray(truncation.rephased(NUMPY, V)[0].conj().T), norm, rest
    )

"""`PCA` and `TruncatedSVD`, to stand in for scikit-learn's. They need the ``sklearn`` extra.

Each is a subclass of its namesake, with the same parameters, attributes and signs. The
parameters that choose and tune scikit-learn's solvers are accepted and have no effect:
the work adapts to the spectrum. ``random_state=None`` is a fixed seed, so a fit repeats.
"""

import copy
import math
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse

from randqlp import _api
from randqlp._kernels import arrays
from randqlp._operands import select
from randqlp._operands.base import Operand, Options
from randqlp._operands.centred import Centred
from randqlp._result.qlp import QLP
from randqlp._sketching.request import Request
from randqlp._support import checks, extras
from randqlp._support.types import NDArray

extras.require("sklearn", "sklearn", "randqlp.estimators")

from sklearn import decomposition  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["PCA", "TruncatedSVD"]

_FORMATS: dict[str, Any] = {"accept_sparse": ("csr", "csc"), "dtype": [np.float64, np.float32]}

# Users read the components themselves, which converge more slowly than the error does.
_EXCESS = 1e-7


def _generator(random_state: Any) -> np.random.Generator:
    return checks.generator(0 if random_state is None else random_state)


def _components(
    A: Operand, rng: np.random.Generator, rank: int | None, tol: float | None
) -> tuple[NDArray, NDArray]:
    """The leading singular values and right singular vectors, as rows."""
    short, long = sorted(A.shape)
    # Exact at the shapes where scikit-learn is. Sparse and dense data take the same steps.
    gram_size = 1000 if long >= 10 * short else 500
    if tol is not None and A.norm() == 0:
        rank, tol = 1, None
    request = Request(rng, rank, tol, excess=_EXCESS, gram_size=gram_size, by_storage=False)
    _, s, Vh = QLP(_api.route(A, request)).svd()
    return s, np.ascontiguousarray(Vh)


def _centred(X: Any, rng: np.random.Generator) -> tuple[Operand, NDArray]:
    """The data less its column means, and those means."""
    if scipy.sparse.issparse(X):
        A = Centred(X, rng)
        return A, A.mean.astype(X.dtype)
    mean = X.mean(axis=0, dtype=np.float64).astype(X.dtype)
    X = X - mean
    # A large mean leaves its own rounding error behind, which a second pass removes.
    rest = X.mean(axis=0, dtype=np.float64).astype(X.dtype)
    X -= rest
    return select.operand(X, Options(rng)), mean + rest


def _share(part: NDArray, whole: float) -> NDArray:
    """(part / whole)^2, where data with no variance has none explained."""
    return (part / whole) ** 2 if whole else np.zeros_like(part)


class PCA(decomposition.PCA):  # type: ignore[misc]
    """Principal component analysis, like `sklearn.decomposition.PCA`.

    Sparse data is centred implicitly and never made dense.

    Parameters
    ----------
    n_components : int, float, "mle" or None
        How many components to keep. A fraction between 0 and 1 keeps the fewest that
        explain that share of the variance, found in one run, for sparse data too. None
        keeps all. "mle" needs every singular value, and is left to scikit-learn.
    copy : bool
        Accepted. The data is never changed.
    whiten : bool
        Scale the transformed components to unit variance.
    random_state : int, RandomState or None

    Examples
    --------
    >>> import randqlp
    >>> from randqlp.estimators import PCA
    >>> PCA(0.99).fit_transform(randqlp.gallery.fast_decay(300)).shape
    (300, 3)
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of `X`, which has one sample in each row."""
        self._validate_params()
        if self.n_components == "mle":
            return super().fit(X if self.copy else copy.deepcopy(X))
        X = validate_data(self, X, **_FORMATS)
        m, n = X.shape
        rank: Any = min(m, n) if self.n_components is None else self.n_components
        tol = None
        if not isinstance(rank, Integral):
            rank, tol = None, math.sqrt(1 - rank)
        elif rank > min(m, n):
            raise ValueError(
                f"n_components={rank} must be between 0 and min(n_samples, n_features)={min(m, n)}."
            )
        rng = _generator(self.random_state)
        A, self.mean_ = _centred(X, rng)
        s, self.components_ = _components(A, rng, rank, tol)

        norm, root = A.norm(), math.sqrt(max(m - 1, 1))
        self.n_samples_, self.n_components_ = m, len(s)
        self.singular_values_ = s
        self.explained_variance_ = (s / root) ** 2
        self.explained_variance_ratio_ = _share(s, norm)
        unexplained = max(norm**2 - arrays.norm(s) ** 2, 0.0) / root**2
        others = min(m, n) - len(s)
        self.noise_variance_ = X.dtype.type(unexplained / others if others else 0.0)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> NDArray:
        """Find the components of `X`, and project it onto them."""
        return self.fit(X).transform(X)

    def transform(self, X: Any) -> NDArray:
        """Project `X` onto the components. It is centred first, so a large mean costs no digits."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **_FORMATS)
        dtype = np.result_type(X.dtype, self.components_.dtype)
        V = self.components_.T.astype(dtype)
        if scipy.sparse.issparse(X):
            scores = Centred(X.astype(dtype, copy=False), _generator(0), self.mean_).multiply(V)
        else:
            scores = arrays.matmul(X - self.mean_, V)
        if self.whiten:
            scores /= np.maximum(np.sqrt(self.explained_variance_), np.finfo(dtype).eps)
        return scores

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.n_components != "mle"
        tags.array_api_support = False
        return tags


class TruncatedSVD(decomposition.TruncatedSVD):  # type: ignore[misc]
    """Reduction by a truncated SVD, like `sklearn.decomposition.TruncatedSVD`.

    The data is not centred.

    Parameters
    ----------
    n_components : int or float
        How many components to keep. A fraction between 0 and 1 keeps the fewest that
        explain that share of the variance, found in one run.
    random_state : int, RandomState or None

    Examples
    --------
    >>> import scipy.sparse
    >>> from randqlp.estimators import TruncatedSVD
    >>> X = scipy.sparse.random_array((500, 200), density=0.05, rng=0)
    >>> TruncatedSVD(10).fit_transform(X).shape
    (500, 10)
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **decomposition.TruncatedSVD._parameter_constraints,
        "n_components": [
            *decomposition.TruncatedSVD._parameter_constraints["n_components"],
            decomposition.PCA._parameter_constraints["n_components"][1],  # a fraction
        ],
    }

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of `X`, which has one sample in each row."""
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> NDArray:
        """Find the components of `X`, and project it onto them."""
        self._validate_params()
        X = validate_data(self, X, ensure_min_features=2, **_FORMATS)
        rng = _generator(self.random_state)
        A = select.operand(X, Options(rng))
        spread = _centred(X, rng)[0].norm()
        wanted, rank, tol = self.n_components, None, None
        if not isinstance(wanted, Integral):
            # Centring can only shrink the error, so this explains at least the fraction.
            tol = math.sqrt(1 - wanted) * spread / (A.norm() or 1.0)
            rank, tol = (None, tol) if spread else (1, None)
        elif wanted > X.shape[1]:
            raise ValueError(f"n_components({wanted}) must be <= n_features({X.shape[1]}).")
        else:
            rank = min(int(wanted), X.shape[0])
        s, Vh = _components(A, rng, rank, tol)

        scores = A.multiply(Vh.T)
        deviations = arrays.column_norms(scores - scores.mean(axis=0, dtype=np.float64))
        ratios, k = _share(deviations, spread), len(s)
        if tol is not None:
            k = min(int(np.searchsorted(np.cumsum(ratios), wanted)) + 1, k)
        self.components_, self.singular_values_ = Vh[:k], s[:k]
        self.explained_variance_ = (deviations[:k] ** 2 / X.shape[0]).astype(X.dtype)
        self.explained_variance_ratio_ = ratios[:k].astype(X.dtype)
        return scores[:, :k]

"""`TruncatedSVD`."""

import math
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from sklearn import decomposition
from sklearn.utils.validation import check_is_fitted

from randqlp._backends.base import Kind
from randqlp._operators import select
from randqlp._operators.base import Options
from randqlp._operators.centred import centred
from randqlp._stats import principal
from randqlp._support import checks, private, underflow
from randqlp._support.types import NDArray
from randqlp.estimators._common import generator, request_for, share, validated


class TruncatedSVD(decomposition.TruncatedSVD):  # type: ignore[misc]
    """Reduction by a truncated SVD, like `sklearn.decomposition.TruncatedSVD`.

    The data is not centred.

    Parameters
    ----------
    n_components : int or float
        How many components to keep. A fraction between 0 and 1 keeps the fewest that
        explain that share of the variance, found in one run.
    random_state : int, RandomState or None
    algorithm, n_iter, n_oversamples
        They set the accuracy, which is at least what scikit-learn would reach with them.
    tol, power_iteration_normalizer
        Accepted, and unused.

    Examples
    --------
    >>> import scipy.sparse
    >>> from randqlp.estimators import TruncatedSVD
    >>> X = scipy.sparse.random_array((500, 200), density=0.05, rng=0)
    >>> TruncatedSVD(10).fit_transform(X).shape
    (500, 10)
    """

    __module__ = "randqlp.estimators"

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **private.get("TruncatedSVD constraints"),
        "n_components": [
            *private.get("TruncatedSVD constraints")["n_components"],
            private.get("PCA constraints")["n_components"][1],  # a fraction
        ],
    }

    @underflow.ignored
    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of `X`, which has one sample in each row.

        Parameters
        ----------
        X : (m, n) array, sparse matrix, data frame or Dask array
            One sample in each row.
        y : None
            Ignored. It is there for scikit-learn's pipelines.

        Returns
        -------
        self

        Raises
        ------
        ValueError
            If `X` is not finite or has masked entries, or a parameter does not suit it.

        Examples
        --------
        >>> from randqlp.estimators import TruncatedSVD
        >>> X = [[1, 2, 2], [2, 4, 4], [3, 6, 6]]
        >>> TruncatedSVD(1).fit(X).components_.round(3)
        array([[0.333, 0.667, 0.667]])
        """
        self.fit_transform(X)
        return self

    @underflow.ignored
    def fit_transform(self, X: Any, y: Any = None) -> NDArray:
        """Find the components of `X`, and project it onto them.

        Parameters
        ----------
        X : (m, n) array, sparse matrix, data frame or Dask array
            One sample in each row.
        y : None
            Ignored. It is there for scikit-learn's pipelines.

        Returns
        -------
        scores : (m, n_components) array

        Raises
        ------
        ValueError
            If `X` is not finite or has masked entries, or a parameter does not suit it.

        Examples
        --------
        >>> from randqlp.estimators import TruncatedSVD
        >>> X = [[1, 2, 2], [2, 4, 4], [3, 6, 6]]
        >>> TruncatedSVD(1).fit_transform(X)[:, 0].round(6) + 0
        array([3., 6., 9.])
        """
        private.get("validate parameters")(self)
        X = validated(self, X, ensure_min_features=2)
        rng = generator(self.random_state)
        A = select.operator(X, Options(rng))
        spread = centred(X, rng).norm()
        wanted = self.n_components
        rank = None
        tol = None
        if not isinstance(wanted, Integral):
            # Centring can only shrink the error, so this explains at least the fraction.
            tol = math.sqrt(1 - wanted) * spread / (A.norm() or 1.0)
            rank, tol = (None, tol) if spread else (1, None)
        elif wanted > X.shape[1]:
            raise ValueError(f"n_components({wanted}) must be <= n_features({X.shape[1]}).")
        else:
            rank = min(int(wanted), X.shape[0])
        if self.algorithm == "randomized":
            match_vectors = (self.n_iter, self.n_oversamples)
        else:
            match_vectors = None
        s, Vh, *_ = principal.by_truncation(
            A, request_for(X, self.random_state, rank, tol, match_vectors)
        )

        scores = A.backend.publish(A.multiply(Vh.T))
        deviations = A.backend.column_norms(scores - scores.mean(axis=0, dtype=np.float64))
        ratios = share(deviations, spread)
        k = len(s)
        if tol is not None:
            k = min(int(np.searchsorted(np.cumsum(ratios), wanted)) + 1, k)
        self.components_ = Vh[:k]
        self.singular_values_ = s[:k]
        self.explained_variance_ = (deviations[:k] ** 2 / X.shape[0]).astype(A.dtype)
        self.explained_variance_ratio_ = ratios[:k].astype(A.dtype)
        return scores[:, :k]

    @underflow.ignored
    def transform(self, X: Any) -> NDArray:
        """Project `X` onto the components.

        Parameters
        ----------
        X : (m, n) array, sparse matrix, data frame or Dask array
            One sample in each row.

        Returns
        -------
        scores : (m, n_components) array

        Raises
        ------
        sklearn.exceptions.NotFittedError
            If nothing has been fitted yet.
        ValueError
            If `X` is not finite, or has other columns than the data that was fitted.

        Examples
        --------
        >>> from randqlp.estimators import TruncatedSVD
        >>> X = [[1, 2, 2], [2, 4, 4], [3, 6, 6]]
        >>> TruncatedSVD(1).fit(X).transform(X)[:, 0].round(6) + 0
        array([3., 6., 9.])
        """
        checks.unmasked(X, "X")
        if select.kind(select.unwrapped(X, "X")) is not Kind.CLUSTER:
            return super().transform(X)
        check_is_fitted(self)
        X = validated(self, X, reset=False)
        V = self.components_.T.astype(
            np.result_type(checks.working_dtype(X.dtype), self.components_)
        )
        lazy: Any = select.operator(X.astype(V.dtype), Options(generator(0)))
        return lazy.lazy_product(V)

    @underflow.ignored
    def inverse_transform(self, X: Any) -> NDArray:
        """The data that have these scores.

        Parameters
        ----------
        X : (m, n_components) array
            Scores, as `transform` gives them.

        Returns
        -------
        data : (m, n) array

        Raises
        ------
        ValueError
            If `X` has masked entries, or the wrong number of columns.

        Examples
        --------
        >>> from randqlp.estimators import TruncatedSVD
        >>> X = [[1, 2, 2], [2, 4, 4], [3, 6, 6]]
        >>> TruncatedSVD(1).fit(X).inverse_transform([[3]]).round(6)
        array([[1., 2., 2.]])
        """
        checks.unmasked(X, "X")
        X = select.unwrapped(X, "X")
        if select.kind(X) is not Kind.CLUSTER:
            return super().inverse_transform(X)
        check_is_fitted(self)
        return X @ self.components_

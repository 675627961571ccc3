"""`PCA`."""

import copy
import math
import sys
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from sklearn import decomposition
from sklearn.utils.validation import check_is_fitted, validate_data

from randqlp._backends.base import Kind
from randqlp._backends.numpy import NUMPY
from randqlp._operators import convert, select
from randqlp._stats import impute, principal
from randqlp._support import checks, private, progress, underflow
from randqlp._support.types import NDArray
from randqlp._svd import convergence, truncation
from randqlp.estimators._common import (
    FORMATS,
    generator,
    projected,
    request_for,
    restored,
    share,
    spreads,
    validated,
)

# scikit-learn takes the thin SVD up to a long side of 500.
_SMALL_SIDE = 500

# It also does from 80% of the components.
_NEARLY_ALL = 0.8

_NOT_PASSED_ON = "self", "missing", "__class__"

# From 4 million cells, fitting incomplete data takes seconds, and a terminal shows a bar.
_SLOW_CELLS = 2**22

_REMEDY = 'To fit the cells that are present, pass missing="impute", with dense data in memory.'


class PCA(decomposition.PCA):  # type: ignore[misc]
    """Principal component analysis, like `sklearn.decomposition.PCA`.

    Sparse data is centred implicitly and never made dense. A Dask array is never gathered.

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
    svd_solver, iterated_power, n_oversamples
        They set the accuracy, which is at least what scikit-learn would reach with them.
    tol, power_iteration_normalizer
        Accepted, and unused.
    missing : {"raise", "impute"}
        With "impute", NaNs and masked entries of dense data are missing values. Probabilistic PCA
        is fitted to the other cells, and `n_components` must be a count. `transform` and `score`
        then take incomplete rows, and `inverse_transform` of their scores fills them.

    Examples
    --------
    >>> import randqlp
    >>> from randqlp.estimators import PCA
    >>> PCA(0.99).fit_transform(randqlp.gallery.fast_decay(300)).shape
    (300, 3)
    """

    __module__ = "randqlp.estimators"

    missing = "raise"  # for pickles from before that argument
    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **private.get("PCA constraints"),
        "missing": [str],
    }

    def __init__(
        self,
        n_components: Any = None,
        *,
        copy: bool = True,
        whiten: bool = False,
        svd_solver: str = "auto",
        tol: float = 0.0,
        iterated_power: Any = "auto",
        n_oversamples: int = 10,
        power_iteration_normalizer: str = "auto",
        random_state: Any = None,
        missing: str = "raise",
    ) -> None:
        given = {name: value for name, value in locals().items() if name not in _NOT_PASSED_ON}
        super().__init__(**given)
        self.missing = missing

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
        >>> from randqlp.estimators import PCA
        >>> X = [[1, 2, 2], [2, 4, 4], [3, 6, 6]]
        >>> PCA(1).fit(X).components_.round(3)
        array([[0.333, 0.667, 0.667]])
        """
        private.get("validate parameters")(self)
        if self.missing not in ("raise", "impute"):
            raise ValueError(f'missing must be "raise" or "impute"; got {self.missing!r}.')
        incomplete = self._incomplete(X)
        if incomplete is not None:
            return self._fit_incomplete(incomplete)
        if self.n_components == "mle":
            checks.unmasked(X, "X")
            if select.kind(select.unwrapped(X, "X")) is Kind.CLUSTER:
                raise ValueError(
                    'n_components="mle" needs X in memory. Give a count or a fraction.'
                )
            super().fit(X if self.copy else copy.deepcopy(X))
            self.components_: NDArray = truncation.rephased(NUMPY, self.components_.T)[0].T
            return self
        return self._fit_checked(X, validated(self, X, ensure_all_finite=False))

    def _incomplete(self, X: Any, reset: bool = True) -> NDArray | None:
        """The checked data, if they have missing values that are to be imputed."""
        if self.missing != "impute" or not select.kind(select.unwrapped(X, "X")).is_array:
            return None
        X = validated(
            self, convert.with_nan_for_masked(X), reset=reset, ensure_all_finite="allow-nan"
        )
        return X if np.isnan(X).any() else None

    def _fit_incomplete(self, X: NDArray) -> Self:
        k = self.n_components
        if not isinstance(k, Integral) or not k:
            raise ValueError(
                f"With missing values, n_components must be a count of 1 or more; got {k!r}."
            )
        names = getattr(self, "feature_names_in_", None)
        impute.require_enough(
            np.isnan(X), int(k), column=str if names is None else lambda j: repr(names[j])
        )
        with progress.bar(X.size >= _SLOW_CELLS and sys.stderr is not None and sys.stderr.isatty()):
            components, mean = impute.fit(X, int(k), generator(self.random_state))
        self._fit_svd_solver = self._sklearn_solver(X, int(k))
        self.mean_ = mean.astype(X.dtype)
        rounded = components._replace(
            s=components.s.astype(X.dtype), Vh=components.Vh.astype(X.dtype)
        )
        return self._keep(rounded, X.shape)

    def _finite(self, X: Any, **checked: Any) -> Any:
        """`validated`, with the remedy for a NaN."""
        try:
            return validated(self, X, **checked)
        except ValueError as error:
            if "NaN" not in str(error):
                raise
            raise ValueError(f"{str(error).splitlines()[0]} {_REMEDY}") from None

    def _fit_checked(self, given: Any, X: Any) -> Self:
        m, n = X.shape
        rank: Any = min(m, n) if self.n_components is None else self.n_components
        tol = None
        if not isinstance(rank, Integral):
            tol = math.sqrt(1 - rank)
            rank = None
        elif rank > min(m, n):
            solver = self._sklearn_solver(X, int(rank))
            raise ValueError(
                f"n_components={rank} must be between {int(solver in ('arpack', 'randomized'))} "
                f"and min(n_samples, n_features)={min(m, n)} with svd_solver={solver!r}."
            )
        solver = self._fit_svd_solver = self._sklearn_solver(X, rank)
        try:
            A, self.mean_ = principal.centre(X, np.random.default_rng(0))
        except ValueError:  # the means have found an inf or a NaN, for scikit-learn to word
            self._finite(given)
            raise
        takes_all = max(m, n) <= _SMALL_SIDE or (rank or 0) >= _NEARLY_ALL * min(m, n)
        if solver == "covariance_eigh" and m >= n:
            components = principal.by_covariance(A, rank, tol)
        elif takes_all and select.kind(X) is Kind.DENSE:
            components = principal.by_svd(A, rank, tol)
        else:
            if solver == "randomized" and rank:
                match_vectors = self._randomized_settings(rank, min(m, n))
            else:
                match_vectors = None
            components = principal.by_truncation(
                A, request_for(X, self.random_state, rank, tol, match_vectors)
            )
        return self._keep(components, X.shape)

    def _keep(self, components: principal.Components, shape: tuple[int, int]) -> Self:
        """Set scikit-learn's attributes, for data of this shape."""
        m, n = shape
        s = components.s
        root = math.sqrt(max(m - 1, 1))
        self.n_samples_ = m
        self.n_components_ = len(s)
        self.singular_values_ = s
        self.components_ = components.Vh
        self.explained_variance_ = (s / root) ** 2
        self.explained_variance_ratio_ = share(s, components.norm)
        others = min(m, n) - len(s)
        self.noise_variance_ = s.dtype.type(
            (components.rest / root) ** 2 / others if others else 0.0
        )
        return self

    def _sklearn_solver(self, X: Any, rank: int | None) -> str:
        """The solver that scikit-learn would use. Ours must be at least as accurate as that one."""
        if self.svd_solver != "auto":
            return str(self.svd_solver)
        if select.kind(X) is Kind.SPARSE:
            return "arpack"
        if principal.is_thin(X.shape):
            return "covariance_eigh"
        few = rank and rank < _NEARLY_ALL * min(X.shape)
        return "randomized" if few and max(X.shape) > _SMALL_SIDE else "full"

    def _randomized_settings(self, rank: int, size: int) -> tuple[int, int]:
        iterations = self.iterated_power
        if iterations == "auto":
            iterations = convergence.default_iterations(rank, size)
        return iterations, self.n_oversamples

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
        >>> from randqlp.estimators import PCA
        >>> X = [[1, 2, 2], [2, 4, 4], [3, 6, 6]]
        >>> PCA(1).fit_transform(X)[:, 0].round(6) + 0
        array([-3.,  0.,  3.])
        """
        return self.fit(X).transform(X)

    @underflow.ignored
    def transform(self, X: Any) -> NDArray:
        """Project `X` onto the components. It is centred first, so a large mean costs no digits.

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
        >>> from randqlp.estimators import PCA
        >>> X = [[1, 2, 2], [2, 4, 4], [3, 6, 6]]
        >>> PCA(1).fit(X).transform(X)[:, 0].round(6) + 0
        array([-3.,  0.,  3.])
        """
        check_is_fitted(self)
        incomplete = self._incomplete(X, reset=False)
        if incomplete is None:
            return projected(self, self._finite(X, reset=False))
        # scikit-learn spreads what the components leave over min(m, n) - k directions.
        m = self.n_samples_
        others = min(m, self.n_features_in_) - self.n_components_
        rest = math.sqrt(float(self.noise_variance_) * others * (m - 1))
        components = principal.Components(self.singular_values_, self.components_, math.nan, rest)
        scores = impute.scores(incomplete, impute.model_of(components, self.mean_, m))
        scores /= spreads(self) if self.whiten else 1
        return scores.astype(np.result_type(incomplete, self.components_))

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
        >>> from randqlp.estimators import PCA
        >>> X = [[1, 2, 2], [2, 4, 4], [3, 6, 6]]
        >>> PCA(1).fit(X).inverse_transform([[3]]).round(6)
        array([[3., 6., 6.]])
        """
        return restored(self, X)

    @underflow.ignored
    def score_samples(self, X: Any) -> NDArray:
        """The log-likelihood of each sample, under the probabilistic model of PCA.

        It is found without the precision matrix, which would lose it to roundoff. With
        ``missing="impute"``, that of an incomplete row is that of the cells that are present.

        Parameters
        ----------
        X : (m, n) array, sparse matrix, data frame or Dask array
            One sample in each row.

        Returns
        -------
        likelihoods : (m,) array

        Raises
        ------
        sklearn.exceptions.NotFittedError
            If nothing has been fitted yet.
        ValueError
            If `X` is not finite, or has other columns than the data that was fitted.

        Examples
        --------
        >>> from randqlp.estimators import PCA
        >>> pca = PCA(1).fit([[-2, 0], [2, 0], [0, 1], [0, -1]])
        >>> pca.score_samples([[0, 0], [2, 0]]).round(3)
        array([-2.126, -2.876])
        """
        check_is_fitted(self)
        incomplete = self._incomplete(X, reset=False)
        if incomplete is not None:
            model = impute.Model(self.mean_, self.components_.T, *self._signal_and_noise())
            likelihoods = impute.log_likelihoods(incomplete, impute.positive(model))
            return likelihoods.astype(np.result_type(incomplete, self.components_))
        checks.unmasked(X, "X")
        lazy = select.unwrapped(X, "X")
        if select.kind(lazy) is Kind.CLUSTER:
            rows = select.backend_of(lazy).adopt(validated(self, X, reset=False)).rechunk({1: -1})
            nameless = copy.copy(self)
            nameless.__dict__.pop("feature_names_in_", None)
            dtype = np.result_type(checks.working_dtype(rows.dtype), self.components_)
            return rows.map_blocks(nameless.score_samples, drop_axis=1, meta=np.empty(0, dtype))
        if not self.noise_variance_ > 0:
            return super().score_samples(X)
        X = validate_data(self, X, reset=False, dtype=FORMATS["dtype"])
        signal, noise = self._signal_and_noise()
        variances = signal + noise
        V = np.linalg.qr(self.components_.T.astype(float)).Q
        rest = X - self.mean_.astype(float)
        scores = rest @ V
        rest -= scores @ V.T
        distances = scores**2 @ (1 / variances) + np.vecdot(rest, rest) / noise
        volume = np.log(variances).sum() + (len(V) - len(variances)) * math.log(noise)
        likelihoods = -0.5 * (distances + volume + len(V) * math.log(2 * math.pi))
        return likelihoods.astype(np.result_type(X, self.components_))

    def _signal_and_noise(self) -> tuple[NDArray, float]:
        """The eigenvalues of `get_covariance` are their sums, and the noise alone."""
        noise = float(self.noise_variance_)
        variances = self.explained_variance_.astype(float)
        return np.maximum(variances - noise, 0) * (variances if self.whiten else 1), noise

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.n_components != "mle"
        tags.input_tags.allow_nan = self.missing == "impute"
        tags.array_api_support = False
        return tags

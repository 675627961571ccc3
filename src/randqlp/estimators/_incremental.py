"""`IncrementalPCA`."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from sklearn import decomposition
from sklearn.utils.validation import check_is_fitted, validate_data

from randqlp._backends.base import Kind
from randqlp._kernels import arrays, tiling
from randqlp._operators import select
from randqlp._support import checks, private, underflow
from randqlp._support.types import NDArray
from randqlp._updating import stream
from randqlp.estimators._common import projected, restored, share, validated

# scikit-learn's default batch has 5 rows for each column.
_ROWS_PER_COLUMN = 5

# A batch is worked in parts of at most 2^24 entries, so a sparse one is never dense whole.
_PART_ENTRIES = 2**24

# After `partial_fit`, these are worked out when one of them is first asked for.
_ON_DEMAND = (
    "components_",
    "singular_values_",
    "explained_variance_",
    "explained_variance_ratio_",
    "noise_variance_",
)


class IncrementalPCA(decomposition.IncrementalPCA):  # type: ignore[misc]
    """PCA of rows that come in batches, like `sklearn.decomposition.IncrementalPCA`.

    A batch may be dense, sparse or on disk. If the first has at least half as many rows as
    columns, the result is the exact PCA of all the data. Otherwise it carries more components
    than it reports, and so stays close to that. The work is in double precision.

    Parameters
    ----------
    n_components : int or None
        None keeps as many as the first batch has rows or columns.
    whiten : bool
        Scale the transformed components to unit variance.
    copy : bool
        Accepted. The data is never changed.
    batch_size : int or None
        The rows that `fit` takes at a time. None is five times the number of columns.

    Examples
    --------
    >>> import randqlp
    >>> from randqlp.estimators import IncrementalPCA
    >>> pca, A = IncrementalPCA(3), randqlp.gallery.fast_decay(300)
    >>> for first in range(0, 300, 100):
    ...     _ = pca.partial_fit(A[first : first + 100])
    >>> pca.transform(A).shape
    (300, 3)
    """

    __module__ = "randqlp.estimators"

    @underflow.ignored
    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of `X`, a batch at a time.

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
        >>> from randqlp.estimators import IncrementalPCA
        >>> X = [[1, 2, 2], [2, 4, 4], [3, 6, 6]]
        >>> IncrementalPCA(1).fit(X).components_.round(3)
        array([[0.333, 0.667, 0.667]])
        """
        private.get("validate parameters")(self)
        X = self._checked(X, reset=True)
        self.batch_size_ = self.batch_size or _ROWS_PER_COLUMN * X.shape[1]
        rows = min(max(self.batch_size_, self.n_components or 0), X.shape[0])
        self._fitted(None, X, self._count(rows, X.shape[1]), rows)
        self.__dict__.update(self._components())
        return self

    @underflow.ignored
    def partial_fit(self, X: Any, y: Any = None, check_input: bool = True) -> Self:
        """Take in one more batch. If it is refused, the fit stays as it was.

        Parameters
        ----------
        X : (m, n) array, sparse matrix, data frame or Dask array
            One sample in each row.
        y : None
            Ignored. It is there for scikit-learn's pipelines.
        check_input : bool
            Accepted. The batch is always checked.

        Returns
        -------
        self

        Raises
        ------
        ValueError
            If `X` is not finite or has other columns than before, or the first batch has fewer
            rows than `n_components`.

        Examples
        --------
        >>> from randqlp.estimators import IncrementalPCA
        >>> X = [[1, 2, 2], [2, 4, 4], [3, 6, 6]]
        >>> IncrementalPCA(1).partial_fit(X[:2]).partial_fit(X[2:]).mean_.round(12)
        array([2., 4., 4.])
        """
        private.get("validate parameters")(self)
        state = getattr(self, "_stream", None)
        X = self._checked(X, reset=state is None)
        if state is None:
            return self._fitted(None, X, self._count(*X.shape), X.shape[0])
        if self.n_components not in (None, self.n_components_):
            raise ValueError(
                f"n_components has changed from {self.n_components_} to {self.n_components} "
                "between calls to partial_fit. Set it back, or call fit to start again."
            )
        return self._fitted(state, X, self.n_components_, X.shape[0])

    def _checked(self, X: Any, *, reset: bool) -> Any:
        """What is on disk stays there. Its entries are checked as they are read."""
        if select.kind(X) not in (Kind.STORED, Kind.OPERATOR):
            X = validated(self, X, reset=reset)
            if select.kind(X) is Kind.SPARSE:
                return X.tocsr()
            return select.backend_of(X).adopt(X)
        checks.matrix_shape(X.shape, "X")
        validate_data(self, np.asarray(X[:1]), reset=reset)
        return X

    def _count(self, rows: int, columns: int) -> int:
        k = self.n_components or min(rows, columns)
        if k > columns:
            raise ValueError(
                f"n_components={k} invalid for n_features={columns}, need more columns."
            )
        if k > rows:
            raise ValueError(
                f"n_components={k} must be less or equal to the batch number of samples {rows} for "
                "the first partial_fit call."
            )
        return int(k)

    def _fitted(self, state: stream.Stream | None, X: Any, k: int, rows: int) -> Self:
        for part in _parts(X, max(min(rows, _PART_ENTRIES // X.shape[1]), k)):
            state = (state or stream.start(part, k)).with_rows(part)
        assert state is not None
        self._stream = state
        self.n_samples_seen_ = state.seen
        self.n_components_ = k
        self.mean_ = state.origin + state.offset
        self.var_ = state.norms**2 / state.seen
        for name in _ON_DEMAND:
            self.__dict__.pop(name, None)
        return self

    @underflow.ignored
    def _components(self) -> dict[str, Any]:
        state: stream.Stream = self._stream
        s, Vh, rest = state.leading
        degrees = max(state.seen - 1, 1)
        others = min(state.seen, Vh.shape[1]) - state.k
        noise = rest**2 / degrees / others if others else 0.0
        parts = Vh, s, s**2 / degrees, share(s, arrays.norm(state.norms)), noise
        return dict(zip(_ON_DEMAND, parts, strict=True))

    def __getattr__(self, name: str) -> Any:
        if name in _ON_DEMAND and "_stream" in self.__dict__:
            return self._components()[name]
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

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
        >>> from randqlp.estimators import IncrementalPCA
        >>> X = [[1, 2, 2], [2, 4, 4], [3, 6, 6]]
        >>> IncrementalPCA(1).fit(X).transform(X)[:, 0].round(6) + 0
        array([-3.,  0.,  3.])
        """
        check_is_fitted(self)
        return projected(self, self._checked(X, reset=False))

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
        >>> from randqlp.estimators import IncrementalPCA
        >>> X = [[1, 2, 2], [2, 4, 4], [3, 6, 6]]
        >>> IncrementalPCA(1).fit(X).inverse_transform([[3]]).round(6)
        array([[3., 6., 6.]])
        """
        return restored(self, X)


def _parts(X: Any, height: int) -> Iterator[NDArray]:
    for rows in tiling.by_width(X.shape[0], height):
        part = X[rows].toarray() if select.kind(X) is Kind.SPARSE else np.asarray(X[rows])
        checks.finite(part, "X", (rows.start, 0))
        yield part

"""What the estimators share: checking the data, and projecting it."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from randqlp._backends.base import Kind
from randqlp._operators import select
from randqlp._operators.base import Options
from randqlp._operators.centred import centred
from randqlp._qlp.request import Request
from randqlp._support import checks, extras
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray

FORMATS: dict[str, Any] = {"accept_sparse": ("csr", "csc"), "dtype": [np.float64, np.float32]}


def generator(random_state: Any) -> np.random.Generator:
    return checks.generator(0 if random_state is None else random_state)


def request_for(
    X: Any, seed: Any, rank: int | None, tol: float | None, match_vectors: tuple[int, int] | None
) -> Request:
    if X.shape[0] * X.shape[1] <= tuning.always_exact_entries:
        match_vectors = None
    return Request(
        generator(seed), rank, tol=tol, exact=match_vectors is None, match_vectors=match_vectors
    )


def validated(estimator: Any, given: Any, **checked: Any) -> Any:
    """`validate_data`, except that a Dask array stays lazy. Its entries are checked when read."""
    checks.unmasked(given, "X")
    X = select.unwrapped(given, "X")
    if select.kind(X) is not Kind.CLUSTER:
        X = validate_data(estimator, given, **FORMATS, **checked)
        if X.dtype.char == "g":  # on Windows it equals float64, so scikit-learn lets it pass
            X = X.astype("d", copy=True)
            if not isinstance(X, np.ndarray):  # SciPy's conversion keeps an equal type
                X.data = checks.without_alias(X.data)
        return X
    if checks.working_dtype(X.dtype, "X").kind == "c":
        raise ValueError("Complex data not supported. Use randqlp.svd.")
    m, n = select.operator(X, Options(generator(0))).shape
    # A row of zeros under the same names is enough for scikit-learn's bookkeeping.
    row: Any = np.zeros((min(m, 1), n))
    if hasattr(given, "columns"):
        row = extras.require("pandas", "dask", "A Dask frame").DataFrame(row, columns=given.columns)
    validate_data(estimator, row, **checked)
    return X


def share(part: NDArray, whole: float) -> NDArray:
    """(part / whole)^2, where data with no variance has none explained."""
    return (part / whole) ** 2 if whole else np.zeros_like(part)


def projected(pca: Any, X: Any) -> Any:
    """The scores of checked data. It is centred first, so a large mean costs no digits."""
    dtype = np.result_type(checks.working_dtype(X.dtype), pca.components_.dtype)
    V = pca.components_.T.astype(dtype)
    lazy = select.kind(X) is Kind.CLUSTER
    if lazy or select.kind(X) is Kind.SPARSE:
        X = X.astype(dtype, copy=False)
    A = centred(X, generator(0), pca.mean_)
    scores = A.lazy_product(V) if lazy else A.multiply(V)
    if pca.whiten:
        scores /= spreads(pca)
    return scores


def restored(pca: Any, scores: Any) -> Any:
    """The data that have these scores."""
    check_is_fitted(pca)
    checks.unmasked(scores, "X")
    X = select.unwrapped(scores, "X")
    if select.kind(X) is not Kind.CLUSTER:
        X = check_array(scores, dtype=FORMATS["dtype"], ensure_min_features=0, input_name="X")
    return X @ (pca.components_ * (spreads(pca)[:, None] if pca.whiten else 1)) + pca.mean_


def spreads(pca: Any) -> NDArray:
    """The standard deviation of each score, with a floor that follows the units of the data."""
    s = pca.singular_values_
    rows = getattr(pca, "n_samples_seen_", None) or pca.n_samples_
    floor = np.finfo(s.dtype).eps * s.max(initial=0) or 1.0
    return np.maximum(s, floor) / max(rows - 1, 1) ** 0.5

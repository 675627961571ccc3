"""Converting and checking the arguments of a regression."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from randqlp._backends.base import Kind
from randqlp._operators import select
from randqlp._solvers import sparse_or_dense
from randqlp._support import checks, text
from randqlp._support.types import NDArray, Real

INTERCEPT = "intercept"
COV_TYPES = "nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"


class Data(NamedTuple):
    """A regression's checked arguments. X is an array, or sparse in compressed rows."""

    X: Any
    y: NDArray
    weights: NDArray | None
    ridge: float
    intercept: bool
    names: list[str]  #: of the coefficients
    labels: Sequence[Any]  #: of the rows
    cov_type: str = "nonrobust"
    groups: NDArray | None = None  #: each row's cluster, as a number


def computed(table: Any) -> Any:
    """A Dask frame or series as one of pandas, whose index can be compared. All else is kept."""
    if hasattr(type(table), "npartitions") and hasattr(table, "loc"):
        return table.compute()
    return table


def column_names(X: Any) -> list[str] | None:
    # An Arrow table's `columns` are its data.
    for attribute in "column_names", "columns":
        if hasattr(type(X), attribute):
            return [*map(str, getattr(X, attribute))]
    if hasattr(X, "iloc") and X.name is not None:
        return [str(X.name)]
    return None


def checked(
    X: Any,
    y: Any,
    weights: Any,
    ridge: Real,
    intercept: bool,
    names: list[str] | None,
    indexes: Sequence[Any],
) -> Data:
    """The arguments, converted. `indexes` are the row labels of each argument that has any."""
    X = matrix(X)
    m, n = X.shape
    if not m:
        raise ValueError("X has no rows, so there is nothing to fit.")
    y = _vector(y, "y", m)
    if not all(indexes[0].equals(index) for index in indexes[1:]):
        raise ValueError(
            "X, y, the weights or the groups have different indexes, so their rows may not match. "
            "Align them, or pass .to_numpy() to take the rows in order."
        )
    labels = indexes[0] if indexes else range(m)
    if weights is not None:
        weights = _vector(weights, "weights", m)
        least = weights.argmin()
        if weights[least] < 0:
            row = f"row {labels[least]} has {weights[least]:g}"
            raise ValueError(f"weights must not be negative, but {row}. Use 0 to leave a row out.")
        if not weights.any():
            raise ValueError("weights are all zero, so there is nothing to fit.")
    ridge = checks.tolerance("ridge", ridge)
    if names is not None and len(names) != n:
        raise ValueError(
            f"names must have one entry for each of the {n} columns; got {len(names)}."
        )
    names = names or numbered(n)
    if intercept:
        names = with_intercept(names)
    return Data(X, y, weights, ridge, bool(intercept), names, labels)


def with_errors(data: Data, cov_type: str, groups: Any) -> Data:
    """The same, with the kind of standard error."""
    if cov_type not in COV_TYPES:
        raise ValueError(f"cov_type must be one of {', '.join(COV_TYPES)}; got {cov_type!r}.")
    if (cov_type == "cluster") != (groups is not None):
        raise ValueError('cov_type="cluster" and groups= go together. Pass both, or neither.')
    if data.ridge and cov_type != "nonrobust":
        raise ValueError(
            f"{cov_type} errors do not allow for the bias of a ridge penalty. Leave one out."
        )
    return data._replace(cov_type=cov_type, groups=None if groups is None else _codes(groups, data))


def _codes(groups: Any, data: Data) -> NDArray:
    """Labels of any kind, as numbers from zero. A row of weight zero needs none."""
    m = len(data.y)
    labels = select.to_numpy(groups)
    labels = np.asarray(labels, None if hasattr(labels, "shape") else object)
    if labels.shape not in ((m,), (m, 1)):
        raise ValueError(
            f"groups must have one label for each of the {m} rows of X, but has shape "
            f"{labels.shape}."
        )
    checks.unmasked(groups, "groups")
    counted = np.arange(m) if data.weights is None else np.flatnonzero(data.weights)
    seen: dict[Any, int] = {}
    codes = np.zeros(m, np.intp)
    codes[counted] = [seen.setdefault(each, len(seen)) for each in labels.ravel()[counted].tolist()]
    for label, code in seen.items():
        # NaN differs from itself, and pandas' NA does not even say.
        same = label == label
        if label is None or not isinstance(same, bool | np.bool) or not same:
            row = data.labels[counted[np.argmax(codes[counted] == code)]]
            raise ValueError(f"The group of row {row} is missing. Fill it in, or drop that row.")
    if len(seen) < 2:
        raise ValueError("Clustered errors need two groups or more, but all rows are in one.")
    return codes


def new_rows(X: Any, names: list[str], columns: list[str] | None) -> Any:
    """Rows to predict, as a matrix whose columns are those of these `names`.

    `columns` are those of the frame that was fitted, if the caller gave it other names.
    """
    X = computed(X)
    given = column_names(X)
    if columns and given and set(columns) <= set(given):
        names = columns
    is_table = given is not None and len(X.shape) == 2
    if is_table and given != names:
        assert given is not None
        absent = [repr(name) for name in names if name not in given]
        if absent and names != numbered(len(names)):
            raise ValueError(f"X lacks these columns of the fit: {text.listed(absent)}.")
        if not absent:
            repeated = [repr(n) for n in names if given.count(n) > 1 or names.count(n) > 1]
            if repeated:
                raise ValueError(f"Several columns are named {repeated[0]}. Rename them.")
            places = [given.index(name) for name in names]
            X = X.iloc[:, places] if hasattr(X, "iloc") else X.select(names)
    X = matrix(X)
    if X.shape[1] != len(names):
        raise ValueError(
            f"X must have the fit's {len(names)} columns, without one for an intercept, but has "
            f"shape {X.shape}. For a single row, use .reshape(1, -1)."
        )
    return X


def numbered(count: int) -> list[str]:
    return [f"x{j + 1}" for j in range(count)]


def without_intercept(names: list[str]) -> list[str]:
    return [INTERCEPT if name == f"{INTERCEPT} (column)" else name for name in names[1:]]


def with_intercept(names: list[str]) -> list[str]:
    return [INTERCEPT, *(f"{name} (column)" if name == INTERCEPT else name for name in names)]


def matrix(X: Any) -> Any:
    if select.kind(X) is Kind.SPARSE and X.ndim == 2:
        return sparse_or_dense.compressed_rows(_real(X, "X"))
    if hasattr(X, "iloc") and X.ndim == 2:
        others = [repr(name) for name, kind in X.dtypes.items() if kind.kind not in "biufc"]
        try:
            X = checks.numeric_array(X, "X")
        except TypeError:
            raise TypeError(
                f"X must hold numbers, but these columns do not: {text.listed(others)}. Leave them "
                "out, or make dummies of them with pandas.get_dummies(X, drop_first=True)."
            ) from None
    X = _array(X if select.kind(X).is_array or len(X.shape) != 2 else select.dense_array(X), "X")
    if X.ndim == 1:
        X = X[:, None]
    checks.matrix_shape(X.shape, "X")
    checks.finite(X, "X")
    return X


def _array(value: Any, name: str) -> NDArray:
    if hasattr(value, "to_frame"):  # a series of a nullable type converts only as a frame
        return _array(value.to_frame(), name)[:, 0]
    if select.kind(value) is Kind.SPARSE:
        value = value.toarray()
    else:
        value = select.to_numpy(value)
    return _real(checks.numeric_array(value, name), name)


def _real(a: Any, name: str) -> Any:
    if a.dtype.kind == "c":
        raise TypeError(f"{name} must be real. For complex data, use randqlp.linalg.lstsq.")
    return a


def _vector(value: Any, name: str, rows: int) -> NDArray:
    vector = _array(value, name)
    if vector.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"{name} must have one number for each of the {rows} rows of X, but has shape "
            f"{vector.shape}."
        )
    vector = vector.reshape(rows).astype(float)
    checks.finite(vector, name)
    return vector

"""Converting and checking the arguments of a regression."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from randqlp._backends.base import Kind
from randqlp._operators import select
from randqlp._solvers import sparse
from randqlp._support import checks, text
from randqlp._support.types import NDArray, Real

INTERCEPT = "intercept"


class Data(NamedTuple):
    """A regression's checked arguments. X is an array, or sparse in compressed rows."""

    X: Any
    y: NDArray
    weights: NDArray | None
    ridge: float
    intercept: bool
    names: list[str]  #: of the coefficients
    labels: Sequence[Any]  #: of the rows


def computed(table: Any) -> Any:
    """A Dask frame or series as one of pandas, whose index can be compared. All else is kept."""
    return (
        table.compute() if hasattr(type(table), "npartitions") and hasattr(table, "loc") else table
    )


def column_names(X: Any) -> list[str] | None:
    # An Arrow table's `columns` are its data.
    for attribute in "column_names", "columns":
        if hasattr(type(X), attribute):
            return [*map(str, getattr(X, attribute))]
    return [str(X.name)] if hasattr(X, "iloc") and X.name is not None else None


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
    X = _matrix(X)
    m, n = X.shape
    if not m:
        raise ValueError("X has no rows, so there is nothing to fit.")
    y = _vector(y, "y", m)
    if not all(indexes[0].equals(index) for index in indexes[1:]):
        raise ValueError(
            "X, y and the weights have different indexes, so their rows may not match. Align "
            "them, or pass .to_numpy() to take the rows in order."
        )
    labels = indexes[0] if indexes else range(m)
    if weights is not None:
        weights = _vector(weights, "weights", m)
        if weights[least := weights.argmin()] < 0:
            row = f"row {labels[least]} has {weights[least]:g}"
            raise ValueError(f"weights must not be negative, but {row}. Use 0 to leave a row out.")
        if not weights.any():
            raise ValueError("weights are all zero, so there is nothing to fit.")
    ridge = checks.tolerance("ridge", ridge)
    if names is not None and len(names) != n:
        raise ValueError(
            f"names must have one entry for each of the {n} columns; got {len(names)}."
        )
    names = names or [f"x{j + 1}" for j in range(n)]
    names = with_intercept(names) if intercept else names
    return Data(X, y, weights, ridge, bool(intercept), names, labels)


def with_intercept(names: list[str]) -> list[str]:
    return [INTERCEPT, *(f"{name} (column)" if name == INTERCEPT else name for name in names)]


def _matrix(X: Any) -> Any:
    if select.kind(X) is Kind.SPARSE and X.ndim == 2:
        return sparse.compressed_rows(_real(X, "X"))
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
    X = X[:, None] if X.ndim == 1 else X
    checks.matrix_shape(X.shape, "X")
    checks.finite(X, "X")
    return X


def _array(value: Any, name: str) -> NDArray:
    if hasattr(value, "to_frame"):  # a series of a nullable type converts only as a frame
        return _array(value.to_frame(), name)[:, 0]
    value = value.toarray() if select.kind(value) is Kind.SPARSE else select.to_numpy(value)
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
    checks.finite(vector := vector.reshape(rows).astype(float), name)
    return vector

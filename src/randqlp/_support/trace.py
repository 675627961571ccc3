"""The record of which methods answered, for whoever wants to know."""

import contextlib
import contextvars
from collections.abc import Iterator

_record: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("record", default=None)


def answered(method: str) -> None:
    """Note a method that has given a result."""
    record = _record.get()
    if record is not None:
        record.append(method)


@contextlib.contextmanager
def methods() -> Iterator[list[str]]:
    """List the methods that answer inside the block, in the order in which they finish."""
    record: list[str] = []
    token = _record.set(record)
    try:
        yield record
    finally:
        _record.reset(token)

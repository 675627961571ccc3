"""Progress reporting. The algorithms name their steps; only this module draws."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol


class Listener(Protocol):
    """Whatever follows a computation: a bar, or a benchmark's stopwatch."""

    def step(self, name: str) -> None: ...

    def advance(self, fraction: float) -> None: ...


_listener: ContextVar[Listener | None] = ContextVar("randqlp_progress", default=None)


def step(name: str) -> None:
    """Announce the step that starts now."""
    if (listener := _listener.get()) is not None:
        listener.step(name)


def advance(fraction: float) -> None:
    """Say how much of the current step is done."""
    if (listener := _listener.get()) is not None:
        listener.advance(fraction)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send this thread's progress to `listener`, or nowhere."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


class _Bar:
    def __init__(self, display: Any) -> None:
        self._display = display
        self._task = display.add_task("starting", total=1.0)

    def step(self, name: str) -> None:
        self._display.update(self._task, description=name, completed=0.0)

    def advance(self, fraction: float) -> None:
        # Stopping short of the total keeps the clock running between steps.
        self._display.update(self._task, completed=min(fraction, 0.999))


@contextmanager
def bar(enabled: bool) -> Iterator[None]:
    """Show the steps taken inside the block as a bar on standard error."""
    if not enabled:
        yield
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(
        *columns, console=console, transient=console.is_terminal, redirect_stdout=False
    ) as display:
        listener = _Bar(display)
        with listening(listener):
            yield
        listener.step("done")
        listener.advance(1.0)

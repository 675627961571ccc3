"""Progress reporting. The algorithms name their steps; only this module draws."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import SimpleNamespace
from typing import Any, Protocol


class Listener(Protocol):
    """Whatever follows a computation: a bar, or a benchmark's stopwatch."""

    def step(self, name: str) -> None: ...

    def advance(self, fraction: float) -> None: ...


_listener: ContextVar[Listener | None] = ContextVar("randqlp_progress", default=None)


def step(name: str) -> None:
    """Announce the step that starts now."""
    listener = _listener.get()
    if listener is not None:
        listener.step(name)


def advance(fraction: float) -> None:
    """Say how much of the current step is done."""
    listener = _listener.get()
    if listener is not None:
        listener.advance(fraction)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send this thread's progress to `listener`, or nowhere."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def paused() -> Iterator[None]:
    """Take the bar off the terminal, if there is one, while something else is printed."""
    display = getattr(_listener.get(), "display", None)
    if display is None or not display.console.is_terminal:
        yield
        return
    display.stop()
    try:
        yield
    finally:
        display.start()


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
        update = functools.partial(display.update, display.add_task("starting", total=1.0))
        listener: Any = SimpleNamespace(
            display=display,
            step=lambda name: update(description=name, completed=0.0),
            # Stopping short of the total keeps the clock running between steps.
            advance=lambda fraction: update(completed=min(fraction, 0.999)),
        )
        with listening(listener):
            yield
        listener.step("done")
        listener.advance(1.0)

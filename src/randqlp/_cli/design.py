"""What ``randqlp solve`` solves: the matrix and right-hand sides, from one file or from two."""

import math
import re
import unicodedata
from typing import Any, NamedTuple

import click
import numpy as np
import scipy.sparse

from randqlp._backends.base import Kind
from randqlp._cli import console, preview, sources
from randqlp._kernels import arrays
from randqlp._operators import select
from randqlp._result import storage
from randqlp._result.qlp import QLP, load
from randqlp._support import checks, memory
from randqlp._support.text import listed
from randqlp._support.types import NDArray
from randqlp.io import _selection
from randqlp.io._common import Column, Reading, quoted
from randqlp.io._tables import _lists, _lookalikes
from randqlp.io._tables._lists import Name
from randqlp.linalg import _input

#: The options that only a regression has.
FOR_REGRESSION = "target", "categorical", "weights", "ridge", "cov_type", "groups"


class Design(NamedTuple):
    A: Any  #: without the intercept
    B: Any
    weights: NDArray | None
    names: list[str] | None  #: of the columns of A, unless they are only numbered
    previews: list[list[str]]  #: one for each file
    groups: list[Any] | None = None


def read(files: list[str], readings: list[Reading], options: dict[str, Any]) -> Design:
    source = files[0]
    reading = readings[0]
    special = any(options[name] not in (None, ()) for name in FOR_REGRESSION)
    saved = reading.key is None and storage.is_saved_result(source)
    if saved and (special or options["intercept"]):
        raise click.UsageError(
            "--target, --intercept, --categorical, --weights, --ridge, --cov-type and --groups "
            "need the matrix, not a factorization."
        )
    _prepare(readings, options)
    A = load(source) if saved else sources.load(source, reading)
    B = None
    previews = [[] if saved else preview.lines(source, A, reading)]
    if files[1:]:
        B = sources.load(files[1], readings[1])
        previews.append(preview.lines(files[1], B, readings[1]))
        A, B = _in_step(A, B, files, readings)
    with sources.about(source, reading):
        A, B = _with_categories_only(A, B, reading)
    if not (special or options["intercept"] or reading.column_names):
        return Design(A, B, None, None, previews)
    with sources.about(source, reading):
        A, names, columns = _split(_input.as_matrix(A, "a", keep_sparse=True)[1], reading, options)
        groups = _groups(source, reading, options)
        A, names = _with_dummies(
            A, names, source, reading, options["intercept"], columns.get("weights")
        )
    unused = _unused_text(reading) if special or options["intercept"] else []
    unused = [name for name in unused if name != options["groups"]]
    if unused:
        sources.doubt(
            source,
            reading,
            f"the text in {listed([*map(quoted, unused)])} has no part in the fit; to fit a "
            f"constant for each category, use {reading.option('categorical', ','.join(unused))}",
        )
    return Design(A, columns.get("target", B), columns.get("weights"), names, previews, groups)


def _prepare(readings: list[Reading], options: dict[str, Any]) -> None:
    reading = readings[0]
    dropping = any(each.drop_missing for each in readings)
    reading.set_aside = options["categorical"]
    if options["groups"] is not None:
        reading.set_aside = [*reading.set_aside, Name(options["groups"])]
    if reading.columns and not reading.transpose:
        wanted = (options[name] for name in ("target", "weights"))
        reading.columns = [*reading.columns, *(Name(name) for name in wanted if name is not None)]
    # Two files keep their incomplete rows until their rows are in step.
    for each in readings if readings[1:] else ():
        each.drop_missing = each.keeps_missing = dropping


def _groups(source: str, reading: Reading, options: dict[str, Any]) -> list[Any] | None:
    """Each row's group. The column stays aside only if it is one of the categories too."""
    given = options["groups"]
    if given is None:
        return None
    name = given if given in reading.aside else f"column {given}"
    if name not in reading.aside:
        raise ValueError(f"--groups takes the name of a column, and {quoted(given)} is none.")
    listed_too = any(given in (item, *_lists.parts(item)) for item in options["categorical"])
    column = (reading.aside.get if reading.last_was_aside or listed_too else reading.aside.pop)(
        name
    )
    assert column
    levels, codes = _levels(column, name, reading)
    _doubt_spellings(levels, name, source, reading)
    return codes.tolist()


def _with_categories_only(A: Any, B: Any, reading: Reading) -> tuple[Any, Any]:
    """A, and B if there is one, without the rows whose category is missing."""
    for name in list(reading.aside):
        missing = np.array([not cell for cell in reading.aside[name].cells])
        if missing.any() and not reading.drop_missing:
            raise ValueError(
                f"row {preview.row_name(reading, int(missing.argmax()))} has no category in "
                f"{quoted(name)}. Fill it in, or drop such rows with --drop-missing. If its cell "
                "is a category such as NA, pass that to --keep-levels."
            )
        A = _selection.without_rows(A, missing, reading, quoted(name))
        B = None if B is None else B[~missing]
    return A, B


def _split(
    A: Any, reading: Reading, options: dict[str, Any]
) -> tuple[Any, list[str], dict[str, NDArray]]:
    """The other columns and their names, and the columns of the target and the weights."""
    names = sources.column_names(reading, A.shape[1])
    given = {name: options[name] for name in ("target", "weights") if options[name] is not None}
    places = {name: _place(f"--{name}", text, names, reading) for name, text in given.items()}
    if not places:
        return A, names, {}
    if len(set(places.values())) < len(places):
        raise ValueError("--target and --weights name the same column.")
    if select.kind(A) is not Kind.SPARSE:
        checks.finite(A)
    set_aside = {name: _selection.dense(A[:, [j]])[:, 0] for name, j in places.items()}
    others = np.delete(np.arange(len(names)), list(places.values()))
    return A[:, others], [names[j] for j in others], set_aside


def _place(option: str, text: str, names: list[str], reading: Reading) -> int:
    places = reading.positions or range(len(names))
    if (reading.column_names or []).count(text) > 1:
        raise ValueError(f"several columns are named {quoted(text)}. Give a number instead.")
    if text in names:
        return names.index(text)
    if text in reading.aside:
        raise ValueError(f"{option} and --categorical both name {quoted(text)}.")
    if text.isdecimal() and int(text) - 1 in places:
        return places.index(int(text) - 1)
    hint = _lists.suggestion(text, names)
    raise ValueError(f"{option} {quoted(text)} is not among its columns of numbers. {hint}")


def _with_dummies(
    A: Any,
    names: list[str],
    source: str,
    reading: Reading,
    intercept: bool,
    weights: NDArray | None,
) -> tuple[Any, list[str]]:
    """A column for each level, but the first. As in R, that too if no constant came before."""
    blocks = [A]
    names = [*names]
    rows = np.arange(A.shape[0] + 1)
    for name, column in reading.aside.items():
        levels, codes = _levels(column, name, reading)
        first = int(intercept or len(blocks) > 1)
        dummies = scipy.sparse.csr_array((np.ones(len(codes), A.dtype), codes, rows))
        if weights is not None and (weights > 0).any():
            used = np.unique(codes[weights > 0])
            unused = [quoted(levels[j]) for j in np.setdiff1d(codes, used)]
            if unused:
                reading.note(f"left out {listed(unused)} of {quoted(name)}, with no weight at all")
            dummies = dummies[:, used]
            levels = [levels[j] for j in used]
        blocks.append(dummies[:, first:])
        names += [f"{name}={level}" for level in levels[first:]]
        baseline = f", with {quoted(levels[0])} as the baseline" * first
        reading.note(f"took {quoted(name)} as {len(levels)} categories{baseline}")
        _doubt_spellings(levels, name, source, reading)
    if len(blocks) == 1:
        return A, names
    return arrays.sparse_blocks([[scipy.sparse.csr_array(A), *blocks[1:]]]), names


def _levels(column: Column, name: str, reading: Reading) -> tuple[list[str], NDArray]:
    """The levels in order, of size if they are numbers, and the level of each row."""
    # Unicode has two encodings of an accented letter, which are the same text.
    cells = [unicodedata.normalize("NFC", cell) for cell in column.cells]
    if column.numbers is None:
        numbers = [math.inf] * len(cells)
    else:
        numbers = column.numbers.tolist()
    # A number is one level however it is written, unless it has too many digits to be held.
    keys = [(x, "" if abs(x) < 2**53 else cell) for x, cell in zip(numbers, cells, strict=True)]
    spellings: dict[tuple[float, str], list[str]] = {}
    for key, cell in sorted(set(zip(keys, cells, strict=True))):
        spellings.setdefault(key, []).append(cell)
    merged = next((each for each in spellings.values() if each[1:]), None)
    if merged:
        reading.note(f"took {listed([*map(quoted, merged)])} in {quoted(name)} as one category")
    place = {key: i for i, key in enumerate(spellings)}
    return [min(each, key=len) for each in spellings.values()], np.array([place[k] for k in keys])


def _doubt_spellings(levels: list[str], name: str, source: str, reading: Reading) -> None:
    alike = _alike(levels)
    if alike:
        sources.doubt(
            source,
            reading,
            f"{listed([*map(quoted, alike)])} in {quoted(name)} were taken as different "
            "categories; if they are one, spell them the same way",
        )


def _alike(levels: list[str]) -> list[str]:
    """Some levels that differ only in case, spacing, the width of letters or final zeros."""
    groups: dict[str, list[str]] = {}
    for level in levels:
        key = "".join(unicodedata.normalize("NFKC", level).casefold().split())
        groups.setdefault(re.sub(r"\.0*$", "", key), []).append(level)
    return next((group for group in groups.values() if len(group) > 1), [])


def _unused_text(reading: Reading) -> list[str]:
    """The columns of text that nobody chose to leave out. Labels count, if they repeat."""
    if reading.columns or reading.transpose:
        return []
    labels = reading.row_names or []
    name = reading.label_column
    repeats = 3 * len(set(labels)) <= 2 * len(labels) and reading.labels is None
    return ([name] if name and repeats and name not in reading.aside else []) + reading.text_columns


def _in_step(A: Any, B: Any, files: list[str], readings: list[Reading]) -> tuple[Any, NDArray]:
    """A and B with their rows in step. A row that is dropped from one is dropped from both."""
    a, b = files
    ours, theirs = readings
    rows = A.shape[0]
    size = int(np.prod(B.shape, dtype=float)) * checks.working_dtype(B.dtype).itemsize
    memory.require(size, f"{b}, as a dense array,", "Solve for fewer columns at a time.")
    B = B.toarray() if select.kind(B) is Kind.SPARSE else np.asarray(B)
    if B.shape == (1, rows) and rows != 1:
        theirs.note("took its single row as the right-hand side")
        B = B[0]
        theirs.row_names = theirs.column_names
        theirs.column_names = None
    if len(B) != rows:
        raise ValueError(
            f"{b} has {len(B)} rows, but {a} has {rows}. They must match; if a header "
            "was misjudged, use --header, --no-header, --b-header or --no-b-header."
        )
    if ours.row_names and theirs.row_names and ours.row_names != theirs.row_names:
        B = B[_order(ours.row_names, theirs, files)]
    if theirs.drop_missing:
        if isinstance(A, QLP):
            raise ValueError("Rows cannot be dropped from a saved factorization. Give the matrix.")
        with sources.about(a):
            dropped = _selection.incomplete_rows(A) | _selection.incomplete_rows(B)
            A = _selection.without_rows(A, dropped, ours)
            B = B[~dropped]
    with sources.about(b):
        checks.finite(B, "b")
    return A, B


def _order(labels: list[str], theirs: Reading, files: list[str]) -> Any:
    a, b = files
    others = theirs.row_names or []
    place = {label: i for i, label in enumerate(others)}
    if len(place) == len(others) and place.keys() == set(labels):
        theirs.note(f"matched its rows to those of {a} by their labels")
        return [place[label] for label in labels]
    if _lookalikes.counts_up(labels) and _lookalikes.counts_up(others):
        return slice(None)
    if place.keys().isdisjoint(labels):
        console.warn(f"{a} and {b} have no row label in common, so their rows were taken in order.")
        return slice(None)
    lone = next((label for label in labels if label not in place), None)
    why = "some are repeated" if lone is None else f"{quoted(lone)} is only in {a}"
    raise ValueError(
        f"The row labels of {a} and {b} cannot be matched: {why}. To take the rows in order, "
        "leave the labels out with --b-skip-columns 1."
    )

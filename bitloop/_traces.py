"""Traces as spreadsheets and oscilloscopes save them. Where a file can be read in two ways, it is refused."""

import csv
import io
import math
import os
import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, islice, pairwise
from typing import NamedTuple

import numpy as np

from bitloop.blocks._errors import ModelError
from bitloop.blocks._files import read_text
from bitloop.blocks._tables import true_name
from bitloop.sim._plant import Matrix

LARGEST_FILE = 128 << 20
_LONGEST_LINE = 1 << 20
_MOST_TITLE_ROWS = 200
_DELIMITERS = ("\t", ";", ",", " ")

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_WHOLE = re.compile(r"[+-]?\d{1,30}(,\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_UNIT = re.compile(r"(.*?)\s*(?:\((.*)\)|\[(.*)\])")
_TIME = re.compile(r"(t|time|times|timestamp|zeit|temps|x-axis|seconds?|s)(?:[ _/]+(?:in )?(\w+))?")
_COUNTERS = ("sample", "samples", "index", "k", "n", "step", "#", "")
_SECONDS = {"ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "min": 60.0}


class Row(NamedTuple):
    number: int
    cells: list[str]


class Recording(NamedTuple):
    signals: dict[str, Matrix]
    note: str | None
    """Which columns were taken for which inputs, where their headings didn't say."""


def read_trace(
    path: str | os.PathLike[str], names: Sequence[str], dt: float | None, optional: Sequence[str] = ()
) -> Recording:
    """The columns for `names`, and those of `optional` that are there. A time column must rise by `dt`."""
    text = read_text(path, "trace", LARGEST_FILE)
    try:
        return _Reader(text, names, optional).read(dt)
    except (ModelError, csv.Error) as error:
        raise ModelError(f"{path}: {str(error).rstrip('.')}.") from None


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that hold something, without the empty cells at their ends."""
    for number, line in enumerate(io.StringIO(text), 1):
        if len(line) > _LONGEST_LINE:
            raise ModelError(f"row {number} is longer than {_LONGEST_LINE:,} characters")
        line = line.replace("−", "-").replace("\xa0", " ")
        if '"' in line:
            cells = next(csv.reader([line.strip("\n ")], delimiter=delimiter, skipinitialspace=True), [])
        else:
            cells = line.split(None if delimiter == " " else delimiter)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(number, cells)


def _is_numeric(row: Row) -> bool:
    return all(_NUMBER.fullmatch(cell) for cell in row.cells)


def _is_comment(row: Row) -> bool:
    """A spreadsheet's #N/A or #DIV/0! is a faulty sample, and no comment."""
    return bool(re.match(r"#(\s|$)", row.cells[0]))


def _split_unit(heading: str) -> tuple[str, str]:
    heading = true_name(heading).lstrip("#% ").casefold() or heading
    found = _UNIT.fullmatch(heading) if len(heading) < 300 else None
    return (found[1], found[2] or found[3] or "") if found else (heading, "")


def _columns(heading: Row, name: str) -> list[int]:
    """Where `name` is: spelt exactly, or else in any case, or else before a unit."""
    readings = ((true_name, name), (lambda cell: true_name(cell).casefold(), name.casefold()))
    for read, wanted in (*readings, (lambda cell: _split_unit(cell)[0], name.casefold())):
        if found := [k for k, cell in enumerate(heading.cells) if read(cell) == wanted.strip()]:
            return found
    return []


class _Reader:
    def __init__(self, text: str, names: Sequence[str], optional: Sequence[str]) -> None:
        self._text, self._names, self._optional = text, names, optional
        self._tops = {each: list(islice(_rows(text, each), _MOST_TITLE_ROWS)) for each in _DELIMITERS}
        self._marks: dict[str, int] = {}
        """The first row with each decimal mark."""
        self._grouped: tuple[int, str] | None = None
        self._sure_of_mark = self._any_plain = False

    def read(self, dt: float | None) -> Recording:
        delimiter, heading, first = self._by_name() or self._by_shape()
        data = (row for row in _rows(self._text, delimiter) if row.number >= first.number and not _is_comment(row))
        width = len((heading or first).cells)
        places, clock, note = self._places(heading, width)
        if clock is not None and not _NUMBER.fullmatch(first.cells[clock] if clock < len(first.cells) else ""):
            clock = None  # a date or a time of day
        columns = {k: array("d") for k in (*places.values(), *([] if clock is None else [clock]))}
        numbers = array("q")
        for row in data:
            if len(row.cells) > width or len(row.cells) < min(width, len(first.cells)):
                hint = ". With decimal commas, put ; between columns" * (len(row.cells) > width and delimiter == ",")
                raise ModelError(f"row {row.number} has {len(row.cells)} cells where {width} are expected{hint}")
            numbers.append(row.number)
            for k, values in columns.items():
                values.append(self._value(row, k))
        self._check_marks(delimiter)
        if clock is not None:
            _check_clock(np.array(columns[clock]), numbers, self._unit(delimiter, heading, first, clock), dt)
        return Recording({name: np.array(columns[k]) for name, k in places.items()}, note)

    def _by_name(self) -> tuple[str, Row, Row] | None:
        """The last row before the numbers that names every input: a title above it may do so too."""
        found = []
        for delimiter, rows in self._tops.items():
            for at, row in enumerate(rows):
                places = [_columns(row, name) for name in self._names]
                if places and all(places) and (first := _first_data(rows[at + 1 :], [each[0] for each in places])):
                    fits = len(first.cells) == len(row.cells)
                    found.append(
                        ((-first.number, fits, row.number, len(row.cells), delimiter != " "), delimiter, row, first)
                    )
        if not found:
            return None
        _, delimiter, heading, first = max(found, key=lambda each: each[0])
        return delimiter, heading, first

    def _by_shape(self) -> tuple[str, Row | None, Row]:
        """With no such row, the table is the run of numbers that the top of the file ends in."""
        found = []
        for delimiter, rows in self._tops.items():
            if numeric := [at for at, row in enumerate(rows) if _is_numeric(row)]:
                width = len(rows[numeric[-1]].cells)
                at = next(at for at in numeric if len(rows[at].cells) == width or width == 1)
                heading = _heading([row for row in rows[max(at - 2, 0) : at] if len(row.cells) == width])
                if at and (any(map(_NUMBER.fullmatch, rows[at - 1].cells[:1])) and not heading):
                    raise ModelError(f"row {rows[at - 1].number} is neither a heading nor a full row of numbers")
                found.append(((len(numeric), heading is not None, width), delimiter, heading, rows[at]))
        if not found:
            raise ModelError(f"no rows of numbers were found under a heading that names {', '.join(self._names)}")
        _, delimiter, heading, first = max(found, key=lambda each: each[0])
        pairs = [row.cells for row in self._tops[","] if row.number >= first.number]
        if (delimiter, heading, len(self._names)) == (",", None, 1) and all(
            _WHOLE.fullmatch(",".join(p)) for p in pairs
        ):
            if all(int(after[0]) == int(before[0]) + 1 for before, after in pairwise(pairs)) and len(first.cells) == 2:
                raise ModelError(f"row {first.number} can be two columns or one decimal comma. Add a heading row")
            return ";", None, next(row for row in self._tops[";"] if _is_numeric(row))
        return delimiter, heading, first

    def _places(self, heading: Row | None, width: int) -> tuple[dict[str, int], int | None, str | None]:
        """The column of each input and of the time, and a note if the inputs are not known by name."""
        names = self._names
        found = {name: _columns(heading, name) if heading else [] for name in (*names, *self._optional)}
        places = {name: columns[0] for name, columns in found.items() if columns}
        for name, columns in found.items():
            if heading and (len(columns) > 1 or (columns and list(places.values()).count(columns[0]) > 1)):
                raise ModelError(f"row {heading.number} doesn't tell which column is {name}: two names are alike")
        stems = [_split_unit(cell)[0] for cell in heading.cells] if heading else []
        others = [k for k in range(len(stems)) if k not in places.values()]
        clocks = [k for k in others if _TIME.fullmatch(stems[k])] + [k for k in others if stems[k] in _COUNTERS]
        if all(name in places for name in names):
            return places, clocks[0] if clocks else None, None
        clocks = clocks if heading else [0] * (width == len(names) + 1)
        rest = [k for k in range(width) if k not in clocks]
        if heading and not len(rest) == len(names) == 1:
            missing, there = ", ".join(name for name in names if name not in places), ", ".join(heading.cells)
            raise ModelError(f"row {heading.number} names no column {missing}. It has: {there:.200}")
        if len(rest) != len(names):
            raise ModelError(f"there are {width} columns and no heading row. Add one that names {', '.join(names)}")
        taken = (
            f"{name} from column {k + 1}" + (f" ({heading.cells[k]:.40})" if heading else "")
            for name, k in zip(names, rest, strict=True)
        )
        return dict(zip(names, rest, strict=True)), clocks[0] if clocks else None, f"Read {', '.join(taken)}."

    def _value(self, row: Row, column: int) -> float:
        cell = row.cells[column] if column < len(row.cells) else ""
        value = float(cell.replace(",", ".")) if len(cell) < 400 and _NUMBER.fullmatch(cell) else math.nan
        if not math.isfinite(value):
            cause = f"holds {cell!r:.40}, which is not a finite number" if cell else "is empty"
            raise ModelError(f"row {row.number}, column {column + 1} {cause}")
        mark = "," if "," in cell else "." if "." in cell else ""
        if not mark:
            self._any_plain = True
        elif self._marks.setdefault(mark, row.number) and not self._sure_of_mark:
            self._sure_of_mark = not _THOUSANDS.fullmatch(cell)
            self._grouped = self._grouped or (row.number, cell)
        return value

    def _check_marks(self, delimiter: str) -> None:
        if len(self._marks) > 1:
            raise ModelError(f"row {self._marks[',']} has a decimal comma, but row {self._marks['.']} a decimal point")
        # Where ; separates the columns, a comma is the decimal mark and a point may group thousands.
        doubtful = "." if delimiter == ";" and self._any_plain else "," if delimiter != ";" or self._any_plain else ""
        if self._grouped and not self._sure_of_mark and doubtful in self._marks:
            number, cell = self._grouped
            raise ModelError(f"row {number} holds {cell}, whose mark may be decimal or may group thousands")

    def _unit(self, delimiter: str, heading: Row | None, first: Row, clock: int) -> float | None:
        """Seconds for each unit of the time column: 0 if it counts samples, and None if nothing says which."""
        if heading is None:
            return None
        stem, unit = _split_unit(heading.cells[clock])
        if not (named := _TIME.fullmatch(stem)):
            return 0.0
        below = (row for row in self._tops[delimiter] if heading.number < row.number < first.number)
        units = chain(
            [unit, named[2] or ""],
            (cell.strip("()[]").casefold() for row in below for cell in row.cells[clock : clock + 1]),
        )
        return next((_SECONDS[each] for each in units if each in _SECONDS), 1.0)


def _heading(above: Sequence[Row]) -> Row | None:
    """Of the rows just above the numbers, the one that names the columns. A row of units may follow it."""
    texts = [row for row in above if not any(map(_NUMBER.fullmatch, row.cells))]
    has_units = len(texts) > 1 and texts[-1].cells[0].strip("()[]").casefold() in ("s", "sec", "second", *_SECONDS)
    return texts[-1 - has_units] if texts else None


def _first_data(rows: Sequence[Row], columns: Sequence[int]) -> Row | None:
    """The first of these rows, after at most two of units, which hold no number. It may yet prove to be faulty."""
    rows = [row for row in rows[:10] if not _is_comment(row)]
    for row in rows[:3]:
        if any(
            re.search(r"\d|^#|^[+-]?(nan|inf)", cell, re.IGNORECASE)
            for k, cell in enumerate(row.cells)
            if k in columns or not k
        ):
            return row
    return None


def _check_clock(times: Matrix, rows: Sequence[int], unit: float | None, dt: float | None) -> None:
    """A missing, repeated or slower sample would shift all that follow. Printed times may be off by their rounding."""
    if len(times) < 2:
        return
    with np.errstate(all="ignore"):
        usual = float(np.median(np.diff(times)))
        step = 1.0 if unit == 0 or (unit is None and usual == 1) else dt / (unit or 1.0) if dt else usual
        astray = ~(np.abs(times - times[0] - step * np.arange(len(times))) <= 0.45 * step)
    if step <= 0 or astray.any():
        k = max(int(np.argmax(astray)), 1)
        what = "the first column, taken as time," if unit is None else "the time" if unit else "the sample number"
        raise ModelError(
            f"in row {rows[k]} {what} is {times[k]:.10g}, but one row for each sample makes it "
            f"{times[0] + k * step:.10g}. Resample the trace, or give the unit as in 'time (ms)'"
        )

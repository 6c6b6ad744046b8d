"""A CSV of results that gains a row at a time, and that a later run takes up where it stopped.

It is read as a spreadsheet may have saved it: in another encoding, with another delimiter, with
decimal commas, with its rows sorted, or with columns and notes of the user's own, which are kept.
"""

import codecs
import csv
import io
import math
import os
import re
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from repeater_gym.batch.csv_values import written
from repeater_gym.support import files

Row = dict[str, Any]
Parser = Callable[[str], Any]

_LEGACY = "cp1252"
_DELIMITERS = ",;\t|"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


class Extra(NamedTuple):
    """Columns that a file gains together, when a row first needs them.

    Users name columns of their own too, so a file has these only if it has `mark` or most of them.
    Each parser reads an empty cell as what a row without the column means.
    """

    mark: str
    columns: Mapping[str, Parser]


class _Unreadable(Exception):
    """Its arguments are a column's name, and the cell."""


class ResumableCSV:
    """The rows of a results file, by their keys. With no path, they are kept in memory alone.

    Args:
        columns: Each column's parser, in order. The last column must never be empty: that tells
            a whole row from one cut short when its process was killed.
        key: What makes two rows the same piece of work.
        kind: What such a file is called in errors.
        extras: They stand before the last column.
        figures: The columns in which a given row must have a finite number, to count as done.
    """

    def __init__(
        self,
        path: files.PathLike | None,
        columns: Mapping[str, Parser],
        key: Callable[[Row], Hashable],
        kind: str,
        extras: Sequence[Extra] = (),
        figures: Callable[[Row], Iterable[str]] = lambda row: (),
    ) -> None:
        self._figures = figures
        self.rows: dict[Hashable, Row] = {}
        self._columns, self._key, self._kind, self._extras = dict(columns), key, kind, extras
        self._mark, self._top = b"", 0  # the byte-order mark, and the header's line
        self._path = None if path is None else Path(path)
        self._header, self._encoding, self._delimiter, self._newline = (
            [*columns],
            "utf-8",
            ",",
            "\n",
        )
        self._decimal_comma = self._open_line = False
        self._torn_bytes = 0
        if self._path is not None and self._path.is_file() and self._path.stat().st_size:
            self._read(self._path)

    def prepare(self, needed: Iterable[Extra] = ()) -> None:
        """Make the file ready for rows, so that a bad path is found before any work is done."""
        if self._path is None:
            return
        files.check_writable(self._path)
        if not self._path.exists() or not self._path.stat().st_size:
            files.write_csv(self._path, self._header, [])
        lacking = {
            name: parse
            for extra in needed
            for name, parse in extra.columns.items()
            if name not in self._columns
        }
        if taken := [name for name in lacking if name in self._header]:
            raise ValueError(
                f"{self._path} has a column {taken[0]} of your own, and these results need that "
                "name. It was left as it is. Rename that column, or give another path."
            )
        with self._path.open("ab") as file:
            if self._torn_bytes:
                file.truncate(file.tell() - self._torn_bytes)
        if lacking:
            self._widen(self._path, lacking)

    def _widen(self, path: Path, added: Mapping[str, Parser]) -> None:
        """Put new columns before the last of ours, and keep every cell that is there."""
        # Latin-1 carries each byte of any code page through.
        encoding = "latin-1" if self._encoding == _LEGACY else self._encoding
        content = path.read_bytes()[len(self._mark) :].decode(encoding)
        lines = io.StringIO(content, newline="").readlines()
        at = self._header.index([*self._columns][-1])
        blanks = [written(parse(""), self._decimal_comma) for parse in added.values()]
        text = io.StringIO(newline="")
        text.writelines(lines[: self._top])
        writer = csv.writer(text, delimiter=self._delimiter, lineterminator=self._newline)
        table = csv.reader(lines[self._top :], delimiter=self._delimiter, skipinitialspace=True)
        for k, cells in enumerate(table):
            if len(cells) > at:
                cells[at:at] = added if k == 0 else blanks if cells[at] else [""] * len(added)
            writer.writerow(cells)
        with files.atomic(path) as file:
            file.write(self._mark + text.getvalue().encode(encoding))
        self._header[at:at], self._open_line = added, False
        self._gain(added)

    def _gain(self, added: Mapping[str, Parser]) -> None:
        *first, last = self._columns.items()
        self._columns = dict([*first, *added.items(), last])

    def add(self, row: Row, for_none: Mapping[str, str] | None = None) -> None:
        """Keep the row, and have it on disk before returning. `for_none` has cells for None."""
        self.rows[self._key(row)] = row
        if self._path is None:
            return
        line = io.StringIO(newline="")
        line.write(self._newline * self._open_line)
        spelled = dict(for_none or {}) | {
            name: cell for name, cell in row.items() if cell is not None
        }
        cells = (written(spelled.get(name), self._decimal_comma) for name in self._header)
        csv.writer(line, delimiter=self._delimiter, lineterminator=self._newline).writerow(cells)
        with self._path.open("ab") as file:
            file.write(line.getvalue().encode(self._encoding, "backslashreplace"))
            file.flush()
            os.fsync(file.fileno())
        self._open_line = False

    def _read(self, path: Path) -> None:
        content = self._decoded(path.read_bytes())
        if ending := re.search(r"\r\n|\r|\n", content):
            self._newline = ending.group()
        self._open_line = not content.endswith(("\n", "\r"))
        lines = io.StringIO(content, newline="").readlines()
        top = self._top = self._find_header(path, lines)
        self._find_extras(path)
        reader = csv.reader(lines[top + 1 :], delimiter=self._delimiter, skipinitialspace=True)
        try:
            numbered = [(top + 1 + reader.line_num, [*map(str.strip, cells)]) for cells in reader]
        except csv.Error as error:
            raise self._unknown(path, f"line {top + 1 + reader.line_num}: {error}") from None
        for line, cells in numbered:
            try:
                self._take(cells)
            except _Unreadable as error:
                name, cell = error.args
                if self._open_line and line == len(lines) and self._is_torn(cells, name):
                    self._torn_bytes, self._open_line = len(lines[-1].encode()), False
                else:
                    warnings.warn(
                        f"{path}, line {line}: {name} is {cell[:40]!r}, which cannot be read. "
                        "The line is left as it is, and does not count as done."
                        + " Save the file as UTF-8."
                        * (self._encoding == _LEGACY),
                        stacklevel=2,
                    )

    def _decoded(self, data: bytes) -> str:
        for mark, encoding in _BYTE_ORDER_MARKS:
            if data.startswith(mark):
                self._mark, self._encoding = mark, encoding
                return data[len(mark) :].decode(encoding, "replace")
        if b"\0" in data[:2]:
            self._encoding = "utf-16-le" if data[0] else "utf-16-be"
            return data.decode(self._encoding, "replace")
        try:
            return data.decode()
        except UnicodeDecodeError:  # code pages agree on numbers and ASCII text, and on no more
            self._encoding = _LEGACY
            return data.decode(self._encoding, "replace")

    def _find_header(self, path: Path, lines: Sequence[str]) -> int:
        for at, line in enumerate(lines[:20]):  # a title may stand above it
            for delimiter in _DELIMITERS:
                cells = next(
                    csv.reader(
                        [line[:10_000].replace("\0", "")],
                        delimiter=delimiter,
                        skipinitialspace=True,
                    ),
                    [],
                )
                names = [re.sub(r"[\s-]+", "_", cell.strip().lower()) for cell in cells]
                if all(names.count(name) == 1 for name in self._columns):
                    self._header, self._delimiter = names, delimiter
                    return at
        raise self._unknown(path, f"it lacks a header with the columns {', '.join(self._columns)}")

    def _find_extras(self, path: Path) -> None:
        for mark, columns in self._extras:
            amiss = [name for name in columns if self._header.count(name) != 1]
            if mark in self._header or 2 * len(amiss) < len(columns):
                if amiss:
                    raise self._unknown(path, f"it needs one column {amiss[0]}, beside {mark}")
                self._gain(columns)

    def _take(self, cells: list[str]) -> None:
        """Count a line as done, unless it is blank or the header again."""
        own = {n: c for n, c in zip(self._header, cells, strict=False) if n in self._columns}
        first, *_, last = self._columns
        if not any(own.values()) or own.get(first, "").lower() == first:
            return
        row = {}
        for name, parse in self._columns.items():
            try:
                row[name] = parse(own.get(name, ""))
            except (ValueError, OverflowError):
                raise _Unreadable(name, own.get(name, "")) from None
            if isinstance(row[name], str) and self._encoding == _LEGACY and not row[name].isascii():
                raise _Unreadable(name, own[name])
            if isinstance(row[name], float) and re.fullmatch(r"-?\d+,\d+", own[name]):
                self._decimal_comma = True
        if not own.get(last):
            raise _Unreadable(last, "")
        for name in self._figures(row):
            if row[name] is None or not math.isfinite(row[name]):
                raise _Unreadable(name, own.get(name, ""))
        self.rows[self._key(row)] = row

    def _is_torn(self, cells: list[str], failed: str) -> bool:
        """Whether these cells are a partial row, left by a process killed while writing it."""
        ours = self._encoding == "utf-8" and self._header[-1] == [*self._columns][-1]
        ours &= sorted(self._header) == sorted(self._columns)
        whole_so_far = failed not in self._header[: len(cells) - 1]
        return ours and whole_so_far and (len(cells) > 1 or cells[0].isdecimal())

    def _unknown(self, path: Path, reason: str) -> ValueError:
        return ValueError(
            f"{path} exists, but is not {self._kind}: {reason}. It was left as it is. "
            "Give another path, or move that file."
        )

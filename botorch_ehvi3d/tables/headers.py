"""Matches the headers of a table to the caller's names."""

import difflib
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from botorch_ehvi3d.tables.cells import CellError, plain_text, tidy_text

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\]|%)$|(\s/|,)\s*\S+$")
_LONGEST_UNIT = 50
# What a bracket may hold that makes the column another quantity.
_STATISTIC = re.compile(r"\b(sd|se|sem|std|stdev|var|err|error|ci|pred\w*|target)\b")
# pandas numbers the repeats of a header in this way.
_REPEAT = re.compile(r"(.+)\.\d+")
# A header this like a name is taken for a slip of it.
_ALIKE = 0.7


@dataclass(frozen=True)
class Column:
    """A column that the caller asks for.

    Attributes:
        read: Gives a cell's value, or `None` for a blank, or raises `CellError`.
        role: A `setting` or a `result` shows that a row holds data; a `note` does not.
        is_numeric: Whether the table's decimal sign applies to it.
        refuses_slips: Whether a header that nearly has its name is refused, if no
            header has it.
        keeps_cells: Whether the rows get its cells, for the caller to `read` later.
    """

    name: str
    read: Callable[[Any], Any]
    role: Literal["setting", "result", "note"] = "result"
    is_numeric: bool = True
    refuses_slips: bool = True
    keeps_cells: bool = False

    def value_of(self, cell: Any) -> Any:
        """`None` unless the cell holds a value that can be read."""
        try:
            return self.read(cell)
        except CellError:
            return None


@dataclass(frozen=True)
class Match:
    """The place of a column in a header, and the unit that follows its name there."""

    column: Column
    place: int
    unit: str | None


class Headers:
    """Stray spaces and letter case do not count, and a unit may follow a name."""

    def __init__(self, columns: Sequence[Column], others: Iterable[str] = ()) -> None:
        """`others` are names that the caller knows and does not read."""
        self.columns = {column.name: column for column in columns}
        self._others = set(others) - self.columns.keys()
        self._by_words = defaultdict[str, list[str]](list)
        for name in self.columns:
            self._by_words[_as_words(name)].append(name)

    def count(self, cells: Iterable[Any]) -> int:
        """How many of the names these cells stand for."""
        texts = (cell for cell in cells if isinstance(cell, str))
        meanings = (self._meanings(text)[0] for text in texts)
        return len({names[0] for names in meanings if names})

    def match(self, header: Sequence[str]) -> list[list[Match]]:
        """For each name in `header`, the columns that have the best claim to it."""
        plain = defaultdict[str, list[Match]](list)
        with_unit = defaultdict[str, list[Match]](list)
        texts = set(header)
        for place, text in enumerate(header):
            if text not in self.columns:
                # Our own tables add underscores to a note whose name is taken.
                if text.endswith("_") and text.rstrip("_") in texts:
                    continue
                repeat = _REPEAT.fullmatch(text)
                if repeat and repeat[1] in texts:
                    text = repeat[1]
            names, unit = self._meanings(text)
            for name in names:
                claims = plain if unit is None else with_unit
                claims[name].append(Match(self.columns[name], place, unit))
        return list((with_unit | plain).values())

    def slips(self, header: Sequence[str], found: Sequence[Match]) -> list[Match]:
        """The free headers that nearly have the name of a column that is missing."""
        taken = {match.place for match in found}
        present = {match.column.name for match in found}
        strays = {
            place: _as_words(text)
            for place, text in enumerate(header)
            if place not in taken and text not in self._others
        }
        return [
            Match(column, place, None)
            for name, column in self.columns.items()
            if column.refuses_slips and name not in present
            for place, words in strays.items()
            if _is_nearly(words, column)
        ]

    def _meanings(self, text: str) -> tuple[list[str], str | None]:
        """The names that a header may stand for, and its unit."""
        if text in self._others:
            return [], None
        if names := self._named(text):
            return names, None
        name, unit = _split_unit(text)
        return (self._named(name), unit) if unit else ([], None)

    def _named(self, text: str) -> list[str]:
        for spelling in text, text.strip():
            if spelling in self.columns:
                return [spelling]
        return self._by_words.get(_as_words(text), [])


def _split_unit(header: str) -> tuple[str, str | None]:
    """The name and the unit in a header such as "Yield (%)" or "heat / K"."""
    header = header.strip()
    found = _UNIT.search(header, max(len(header) - _LONGEST_UNIT, 0))
    if found is None or _STATISTIC.search(plain_text(found[0])):
        return header, None
    return header[: found.start()], as_unit(found[0])


def as_unit(text: str) -> str | None:
    """Without the brackets and signs around it. Its case stays: mPa is not MPa."""
    return tidy_text(text).strip("()[]/, -").replace(" ", "") or None


def _as_words(header: str) -> str:
    return " ".join(re.sub(r"[-_()\[\]]", " ", plain_text(header)).split())


def _is_nearly(words: str, column: Column) -> bool:
    name = _as_words(column.name)
    if name.endswith(" sem") != words.endswith(" sem"):
        return False
    bare_words = re.sub(r"\W", " ", words)
    if column.role != "note" and f" {name} " in f" {bare_words} ":
        return True
    return bool(difflib.get_close_matches(name, [words], cutoff=_ALIKE))

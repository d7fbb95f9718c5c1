"""Matches the headers of a table to the caller's names."""

import difflib
import re
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from botorch_ehvi3d.tables.cells import (
    EITHER_SIGN,
    CellError,
    as_digits,
    plain_text,
    tidy_text,
)

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\]|%)$|(\s/|,)\s*\S+$")
_LONGEST_UNIT = 50
# What a bracket may hold that makes the column another quantity.
_STATISTIC = re.compile(r"\b(sd|se|sem|std|stdev|var|err|error|ci|pred\w*|target)\b")
# pandas numbers the repeats of a header in this way.
_REPEAT = re.compile(r"(.+)\.\d+")
# A header this like a name is taken for a typo of it.
_ALIKE = 0.7
_VERY_ALIKE = 0.85
# So is one that shares a stem this long with it, as "temp" does with "temperature".
_SHORTEST_STEM = 4


@dataclass(frozen=True)
class Column:
    """A column that the caller asks for.

    Attributes:
        read: Gives a cell's value, or `None` for a blank, or raises `CellError`.
        role: A `setting`, a `result` or a trial's `number` shows that a row holds data.
            A `key` or a `note` may be any text, and so does not.
        is_numeric: Whether the table's decimal sign applies to it.
        refuses_typos: Whether a header that nearly has its name may be refused.
        keeps_cells: Whether the rows get its cells, for the caller to `read` later.
    """

    name: str
    read: Callable[[Any], Any]
    role: Literal["setting", "result", "number", "key", "note"] = "result"
    is_numeric: bool = True
    refuses_typos: bool = True
    keeps_cells: bool = False

    def may_hold(self, cell: Any) -> bool:
        """Whether the cell has a value, if perhaps one whose decimal sign is open."""
        if self.value_of(cell) is not None:
            return True
        is_text = self.is_numeric and isinstance(cell, str)
        return is_text and bool(EITHER_SIGN.fullmatch(as_digits(cell)))

    def value_of(self, cell: Any) -> Any:
        """`None` unless the cell holds a value that can be read."""
        try:
            return self.read(cell)
        except CellError:
            return None


@dataclass(frozen=True)
class Match:
    """Where a column is in a header, and the unit that follows its name there."""

    column: Column
    index: int
    unit: str | None


class Headers:
    """Finds the caller's columns in a header.

    Stray spaces and letter case do not count, and a unit may follow a name.
    """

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
        """For each name in `header`, the columns that may be it, likeliest first."""
        claims = defaultdict[str, list[Match]](list)
        texts = set(header)
        for index, text in enumerate(header):
            if text not in self.columns:
                # Our own tables add underscores to a note whose name is taken.
                if text.endswith("_") and text.rstrip("_") in texts:
                    continue
                repeat = _REPEAT.fullmatch(text)
                if repeat and repeat[1] in texts:
                    text = repeat[1]
            names, unit = self._meanings(text)
            for name in names:
                claims[name].append(Match(self.columns[name], index, unit))
        return [sorted(x, key=lambda match: bool(match.unit)) for x in claims.values()]

    def typos(self, header: Sequence[str], found: Sequence[Match]) -> list[Match]:
        """The free headers that nearly have the name of a column."""
        taken = {match.index for match in found}
        present = {match.column.name for match in found}
        strays = {
            index: _as_words(text)
            for index, text in enumerate(header)
            if index not in taken and text not in self._others
        }
        return [
            Match(column, index, None)
            for name, column in self.columns.items()
            if column.refuses_typos
            for index, words in strays.items()
            if _is_nearly(words, _as_words(name), name in present)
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


def free_name(name: str, *taken: Container[str]) -> str:
    """With as many underscores at its end as set it apart from those `taken`."""
    while any(name in names for names in taken):
        name += "_"
    return name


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


def _has_stem(text: str, stem: str) -> bool:
    """Whether its last word goes on from `stem`."""
    rest = text.removeprefix(stem)
    return len(stem) >= _SHORTEST_STEM and text.startswith(stem) and rest.isalpha()


def _is_nearly(words: str, name: str, is_present: bool) -> bool:
    """Beside a column of that very name, only a slip of a letter or so counts."""
    if name.endswith(" sem") != words.endswith(" sem"):
        return False
    bare_words = re.sub(r"\W", " ", words)
    if not is_present and f" {name} " in f" {bare_words} ":
        return True
    shorter, longer = sorted([name, words], key=len)
    if not is_present and _has_stem(longer, shorter):
        return True
    cutoff = _VERY_ALIKE if is_present else _ALIKE
    return bool(difflib.get_close_matches(name, [words], cutoff=cutoff))

"""Matches the headers of a table to a campaign's names."""

import re
from collections import defaultdict
from collections.abc import Sequence

from botorch_ehvi3d.problem.cells import plain_text

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\]|%)$|(\s/|,)\s*\S+$")
# What a bracket may hold that makes the column another quantity.
_STATISTIC = re.compile(r"\b(sd|se|sem|std|stdev|var|err|error|ci|pred\w*|target)\b")


class Headers:
    """Stray spaces and letter case do not count, and a unit may follow a name."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names, self._by_words = set(names), defaultdict(list)
        for name in dict.fromkeys(names):
            self._by_words[_as_words(name)].append(name)

    def count(self, headers: Sequence[str]) -> int:
        """How many of the names they stand for."""
        found = (self._meanings(x) or self._before_a_unit(x) for x in headers)
        return len({names[0] for names in found if names})

    def places(self, headers: Sequence[str], argument: str) -> dict[str, int]:
        """The column of each name that has one."""
        places: dict[str, int] = {}
        exact = set(headers) & self._names
        for j, header in enumerate(headers):
            # Our own tables add underscores to a note whose name is taken.
            if header not in exact and header.rstrip("_") in exact:
                continue
            matches = self._meanings(header)
            if len(matches) > 1 or (matches and matches[0] in places):
                other = f"any of {matches}"
                if len(matches) == 1:
                    other = f"the column {headers[places[matches[0]]]!r}"
                raise ValueError(
                    f"The column {header!r} of `{argument}` may be the same as "
                    f"{other}. Drop it, or write its name exactly."
                )
            places |= dict.fromkeys(matches, j)
        for name, columns in self.with_units(headers, places).items():
            if len(columns) == 1:
                places[name] = columns[0]
        return places

    def with_units(
        self, headers: Sequence[str], places: dict[str, int]
    ) -> dict[str, list[int]]:
        """For each name without a place, the free columns that add a unit to it."""
        columns, taken = defaultdict(list), set(places.values())
        for j, header in enumerate(headers):
            names = self._before_a_unit(header)
            if j not in taken and len(names) == 1 and names[0] not in places:
                columns[names[0]].append(j)
        return columns

    def _meanings(self, header: str) -> list[str]:
        exact = [x for x in dict.fromkeys((header, header.strip())) if x in self._names]
        return exact or self._by_words.get(_as_words(header), [])

    def _before_a_unit(self, header: str) -> list[str]:
        # No unit is longer, and the search for one takes time in the square of that.
        unit = _UNIT.search(header := header.strip(), max(len(header) - 50, 0))
        if unit is None or _STATISTIC.search(plain_text(unit[0])):
            return []
        return self._meanings(header[: unit.start()])


def _as_words(header: str) -> str:
    return plain_text(header.replace("_", " ").replace("-", " "))

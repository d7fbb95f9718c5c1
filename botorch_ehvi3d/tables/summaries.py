"""Tells the rows that describe a table, such as "Mean" or "step", from its data."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from botorch_ehvi3d.tables.blocks import Block, Line
from botorch_ehvi3d.tables.cells import half_of_last_digit, is_blank, plain_text

Statistic = Callable[[Any], Any]

_SAMPLE_DEVIATION = partial(np.std, ddof=1)
_FORMULAS: dict[str, list[Statistic]] = {
    "mean|means|average|averages|avg|x\u0304|mittelwert|moyenne|promedio": [np.mean],
    "total|totals|subtotal|grand total|sum|summe|gesamt": [np.sum],
    "sd|std|stdev|stddev|std dev|st dev|standard deviation": [
        _SAMPLE_DEVIATION,
        np.std,
    ],
    "sem|standard error|std error": [lambda x: _SAMPLE_DEVIATION(x) / len(x) ** 0.5],
    "var|variance": [partial(np.var, ddof=1), np.var],
    "median|50%": [np.median],
    "count|n": [len],
    "range": [np.ptp],
    "25%": [partial(np.percentile, q=25)],
    "75%": [partial(np.percentile, q=75)],
    "min|minimum": [np.min],
    "max|maximum": [np.max],
}
_STATISTICS = {
    word: formulas for words, formulas in _FORMULAS.items() for word in words.split("|")
}
# What the rows are called that give each input's range.
_RANGE_WORDS = re.compile(
    r"start|stop|step|step size|from|to|low|high|min(imum)?|max(imum)?"
    r"|(lower|upper)( bound| limit)?"
)
# These may as well name a trial, so only a row's numbers can show it to be a summary.
_ONLY_MAY_BE = re.compile(r"n|range|25%|50%|75%")
# The same goes for a phrase such as "Round 1 mean".
_IN_A_PHRASE = re.compile(r"\b(mean|average|avg|median|total|sum|sd)\b")
# A word that labels more rows than this is part of the trials' names.
_MOST_SUMMARIES = 100
# Among so many last rows, a statistic's name need not be the row's first cell.
_FOOT = 10


class _Label(NamedTuple):
    """A word in a row that may mark it as a summary.

    Attributes:
        is_strong: Whether it is all of the row's first cell, and seldom a trial's name.
        is_in_our_column: Whether it stands where a trial would have a value.
    """

    word: str
    is_strong: bool
    is_in_our_column: bool


def without_summaries(block: Block) -> list[Line]:
    """The lines that hold data. One that may be either is refused."""
    lines = [x for x in block.lines if x.place.label not in block.sheet.summaries]
    first_of_foot = len(lines) - _FOOT
    labels = [_label(block, line, i >= first_of_foot) for i, line in enumerate(lines)]
    counts = Counter(label and label.word for label in labels)
    are_ends = all(x and x.is_strong and _RANGE_WORDS.fullmatch(x.word) for x in labels)
    if (
        are_ends
        and len(counts) == len(lines)
        and all(_has_results(block, x) for x in lines)
    ):
        # Such as the rows "min" and "max" of a table of bounds.
        return lines
    # The runs of data between summaries.
    groups: list[list[Line]] = [[]]
    for line, label in zip(lines, labels, strict=True):
        if label is None or not _is_summary(
            block, line, label, counts[label.word], groups
        ):
            groups[-1].append(line)
        elif groups[-1]:
            groups.append([])
    return list(chain.from_iterable(groups))


def _label(block: Block, line: Line, is_in_foot: bool) -> _Label | None:
    filled = (pair for pair in enumerate(line.cells) if pair[1] is not None)
    for rank, (index, cell) in enumerate(filled if is_in_foot else islice(filled, 1)):
        own = [match.column for match in block.data_matches if match.index == index]
        if not isinstance(cell, str) or (own and own[0].may_hold(cell)):
            continue
        word = plain_text(cell.partition("(")[0].replace(".", " ")).rstrip(" :=")
        if _ONLY_MAY_BE.fullmatch(word):
            return _Label(word, False, bool(own))
        if word in _STATISTICS or _RANGE_WORDS.fullmatch(word):
            return _Label(word, rank == 0, bool(own))
        if found := _IN_A_PHRASE.search(word):
            return _Label(found[0], False, bool(own))
    return None


def _is_summary(
    block: Block, line: Line, label: _Label, count: int, groups: list[list[Line]]
) -> bool:
    """For a row whose `label` comes `count` times, below these `groups` of data."""
    is_range = bool(_RANGE_WORDS.fullmatch(label.word))
    is_doubtful = label.is_strong and not _names_a_trial(block, line)
    if is_doubtful and is_range and not _has_results(block, line):
        return count == 1
    if label.word not in _STATISTICS or (count > _MOST_SUMMARIES and not is_doubtful):
        return False
    # "max" may also be a setting that was typed as a word.
    if is_doubtful and not is_range and not _may_be_a_trial(block, line, label):
        return True
    last_group: list[Line] = next(filter(None, reversed(groups)), [])
    if _is_statistic(block, line, label.word, last_group):
        return True
    if _is_statistic(block, line, label.word, list(chain.from_iterable(groups))):
        return True
    if is_doubtful:
        raise ValueError(
            f"In {line.place}, {label.word!r} looks like a summary, but its numbers "
            "are not that of the rows above. Delete the row or, if it is a trial, "
            "change that word or move its column to the right."
        )
    return False


def _names_a_trial(block: Block, line: Line) -> bool:
    """Whether it has a trial's number or a key after its first cell."""
    first = next(i for i, cell in enumerate(line.cells) if cell is not None)
    names = [x for x in block.matches if x.column.role in ("number", "key")]
    return any(x.index > first and x.column.may_hold(line.at(x)) for x in names)


def _may_be_a_trial(block: Block, line: Line, label: _Label) -> bool:
    """An operator's initials or a sample's name may be "SD" too."""
    settings = [x for x in block.data_matches if x.column.role == "setting"]
    has_any = any(match.column.may_hold(line.at(match)) for match in settings)
    return not label.is_in_our_column and (has_any or not settings)


def _has_results(block: Block, line: Line) -> bool:
    results = (x for x in block.data_matches if x.column.role == "result")
    return not all(is_blank(line.at(match)) for match in results)


def _is_statistic(block: Block, line: Line, label: str, above: Sequence[Line]) -> bool:
    """Whether each of its numbers is that statistic of the numbers `above` it."""
    pairs = []
    for match in block.data_matches:
        shown = match.column.value_of(line.at(match))
        if match.column.is_numeric and isinstance(shown, int | float):
            values = (match.column.value_of(other.at(match)) for other in above)
            pairs.append((shown, [x for x in values if isinstance(x, int | float)]))
    if not pairs or any(len(values) < 2 for _, values in pairs):
        return False
    with np.errstate(all="ignore"):
        return any(
            all(_rounds_to(statistic(values), shown) for shown, values in pairs)
            for statistic in _STATISTICS.get(label, ())
        )


def _rounds_to(exact: float, shown: float) -> bool:
    return bool(np.isclose(exact, shown, 1e-9, half_of_last_digit(float(shown))))

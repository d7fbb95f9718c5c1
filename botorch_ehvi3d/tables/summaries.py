"""Tells the rows that describe a table, such as "Mean" or "step", from its data."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from botorch_ehvi3d.tables.blocks import Block, Line
from botorch_ehvi3d.tables.cells import is_blank, plain_text

Statistic = Callable[[Any], Any]

_SAMPLE_DEVIATION = partial(np.std, ddof=1)
_FORMULAS: dict[str, list[Statistic]] = {
    "mean|means|average|averages|avg|mittelwert|moyenne|promedio": [np.mean],
    "total|totals|subtotal|grand total|sum|summe|gesamt": [np.sum],
    "sd|std|stdev|stddev|std dev|st dev|standard deviation": [
        _SAMPLE_DEVIATION,
        np.std,
    ],
    "sem|standard error|std error": [lambda x: _SAMPLE_DEVIATION(x) / len(x) ** 0.5],
    "var|variance": [partial(np.var, ddof=1), np.var],
    "median": [np.median],
    "count": [len],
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
# Among so many last rows, a statistic's name need not be the row's first cell.
_FOOT = 10


def without_summaries(block: Block) -> list[Line]:
    """The lines that hold data. One that may be either is refused."""
    lines = [x for x in block.lines if x.place.label not in block.sheet.summaries]
    first_of_foot = len(lines) - _FOOT
    labels = [_label(block, line, i >= first_of_foot) for i, line in enumerate(lines)]
    counts = Counter(label for label, _ in labels)
    is_range = all(label and _RANGE_WORDS.fullmatch(label) for label in counts)
    if is_range and all(_has_results(block, line) for line in lines):
        # Such as the rows "min" and "max" of a table of bounds.
        return lines
    data: list[Line] = []
    group: list[Line] = []
    is_group_closed = False
    for line, (label, is_first) in zip(lines, labels, strict=True):
        if label is None:
            is_summary = False
        elif not is_first:
            is_summary = _is_statistic(block, line, label, data)
        elif _RANGE_WORDS.fullmatch(label) and not _has_results(block, line):
            is_summary = counts[label] == 1
        elif label in _STATISTICS:
            _check_statistic(block, line, label, group, data)
            is_summary = True
        else:
            is_summary = False
        if is_summary:
            is_group_closed = True
            continue
        if is_group_closed:
            group = []
            is_group_closed = False
        group.append(line)
        data.append(line)
    return data


def _label(block: Block, line: Line, is_in_foot: bool) -> tuple[str | None, bool]:
    """The word that may mark a summary, and whether it is the row's first cell."""
    is_first = True
    for place, cell in enumerate(line.cells):
        if cell is None:
            continue
        if isinstance(cell, str) and not cell[:1].isdigit():
            word = plain_text(cell.partition("(")[0].replace(".", " ")).rstrip(" :=")
            if word in _STATISTICS or _RANGE_WORDS.fullmatch(word):
                own = [x.column for x in block.data_matches if x.place == place]
                if not own or own[0].value_of(cell) is None:
                    return word, is_first
        if not is_in_foot:
            break
        is_first = False
    return None, False


def _has_results(block: Block, line: Line) -> bool:
    results = (x for x in block.data_matches if x.column.role == "result")
    return not all(is_blank(line.at(match)) for match in results)


def _check_statistic(
    block: Block, line: Line, label: str, group: list[Line], data: list[Line]
) -> None:
    """Refuse a row with a statistic's name that may be a trial all the same."""
    settings = (x for x in block.data_matches if x.column.role == "setting")
    lacks_a_setting = any(x.column.value_of(line.at(x)) is None for x in settings)
    # "max" may also be a setting that was typed as a word.
    if lacks_a_setting and not _RANGE_WORDS.fullmatch(label):
        return
    if not any(_is_statistic(block, line, label, rows) for rows in (group, data)):
        raise ValueError(
            f"In {line.place}, {label!r} looks like a summary, but the numbers are not "
            "that of the rows above. Delete the row or, if it holds data, that word."
        )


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
    last_digit = Decimal(repr(float(shown)).removesuffix(".0")).as_tuple().exponent
    if not isinstance(last_digit, int):
        return False
    return bool(np.isclose(exact, shown, rtol=1e-9, atol=0.5 * 10.0**last_digit))

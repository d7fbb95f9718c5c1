"""The digests by which copies of a table know a trial, a value and a row.

Stamps and checkpoints hold them, so what they give must never change.
"""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

from botorch_ehvi3d.problem.inputs import Value, Values
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.trials.trial import STATUS, Trial

_DIGEST_LENGTH = 12
_MARK_LENGTH = 8
# A digest takes 11 digits of a number, so that a spreadsheet's 15 do not change it.
_FIRST_LONG_INTEGER = 10**11


def digest(contents: Mapping[str, Any]) -> str:
    text = repr(sorted(contents.items()))
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:_DIGEST_LENGTH]


def as_text(value: Value) -> str:
    """The form in which a value enters a digest."""
    if isinstance(value, str):
        return value
    if isinstance(value, int) and abs(value) >= _FIRST_LONG_INTEGER:
        return str(value)
    return f"{value + 0.0:.10e}"


def as_texts(problem: Problem, values: Values) -> dict[str, str]:
    """`as_text` of each. The key 7 of a frame is the key "7" of a file."""
    key = problem.definition.key
    return {
        column: str(value) if column == key else as_text(value)
        for column, value in values.items()
    }


def mark(problem: Problem, column: str, value: Value) -> str:
    """What stands for a value in a trial's revision."""
    return digest(as_texts(problem, {column: value}))[:_MARK_LENGTH]


def row_digest(problem: Problem, number: int, values: Values) -> str:
    """What shows whether a row of `Campaign.trials` has been edited since."""
    return digest({**as_texts(problem, values), "trial": number})


def row_digests(problem: Problem, trials: Sequence[Trial]) -> list[str]:
    """Those of the trials' rows, in the columns that the problem reads."""
    read = {*problem.naming_columns, *problem.result_columns, STATUS}
    rows = [{k: x for k, x in trial.values.items() if k in read} for trial in trials]
    rows = problem.without_idle_inputs(rows)
    return [
        row_digest(problem, trial.number, row)
        for trial, row in zip(trials, rows, strict=True)
    ]


def base_id(problem: Problem, values: Values) -> str:
    """The id of the first trial with this setting and key.

    It follows from those, so that copies which are told the same row, or propose the
    same setting, hold the same trial.
    """
    named = {k: x for k, x in values.items() if k in problem.naming_columns}
    return digest(as_texts(problem, named))


def replicate_id(first_id: str, count: int) -> str:
    """The id of a trial that has `count` earlier ones with its setting and key."""
    return f"{first_id}x{count}" if count else first_id

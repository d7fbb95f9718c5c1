"""The column `stamp`, by which a row of `Campaign.trials` names its trial and revision.

    t3-9f2c41d07a3e-0d723ef0c976.5b1e90aa+t4-77d0c1e2b6f4-forgotten.c41a09de

That is the number, the id, the row's digest and the marks of trial 3. It begins with
`f` if the trial had failed. A forgotten trial has no row, so it rides on another's.
"""

import re
from dataclasses import dataclass, replace

from botorch_ehvi3d.trials.digests import row_digests
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.trial import STATUS, Trial

STAMP = "stamp"
_FORGOTTEN = "forgotten"
_ENTRY = re.compile(r"([tf])(\d{1,16})-(\w+)-(\w+)((?:\.\w+)*)")
# So that a stamp stays well within what a spreadsheet's cell holds.
_MOST_RIDERS = 200


@dataclass(frozen=True, slots=True)
class Stamp:
    """What a row's trial was when the table was made.

    Attributes:
        row_digest: That of the row as it was made, which shows whether it was edited.
        forgotten: Trials without values, which the table's campaign had forgotten.
        next_number: That campaign had used all numbers below it.
    """

    id: str
    number: int
    row_digest: str
    revision: tuple[str, ...] = ()
    had_failed: bool = False
    forgotten: tuple[Trial, ...] = ()
    next_number: int = 0


def write_stamps(table: TrialTable) -> list[str]:
    """One for each trial of the table."""
    trials = list(table)
    riders = [_entry(t, _FORGOTTEN) for t in table.with_forgotten if t.is_forgotten]
    riders.reverse()
    return [
        "+".join([_entry(trial, row_digest), *riders[i :: len(trials)][:_MOST_RIDERS]])
        for i, (trial, row_digest) in enumerate(
            zip(trials, row_digests(table.problem, trials), strict=True)
        )
    ]


def read_stamp(text: str) -> Stamp | None:
    """`None` if it is no stamp of ours, such as a time."""
    stamps = []
    for entry in text.strip().lower().split("+"):
        if (found := _ENTRY.fullmatch(entry)) is None:
            return None
        letter, number, trial_id, row_digest, marks = found.groups()
        revision = tuple(marks.split(".")[1:])
        stamps.append(Stamp(trial_id, int(number), row_digest, revision, letter == "f"))
    own, *riders = stamps
    if not riders:
        return own
    forgotten = tuple(
        Trial(x.id, x.number, {}, x.revision, is_forgotten=True) for x in riders
    )
    return replace(own, forgotten=forgotten)


def _entry(trial: Trial, row_digest: str) -> str:
    letter = "f" if STATUS in trial.values else "t"
    return ".".join(
        [f"{letter}{trial.number}-{trial.id}-{row_digest}", *trial.revision]
    )

"""What a campaign takes over from the one whose trials it starts with."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from botorch_ehvi3d.loop.state.history import History
from botorch_ehvi3d.loop.state.trial import Trial
from botorch_ehvi3d.problem.named_tables import NamedTable

# The key in `DataFrame.attrs` for what the rows do not show: the trials given up.
GIVEN_UP = "botorch_ehvi3d"


def stamps(history: History) -> list[str]:
    """Per trial: the first unused number, the number of trials, and its digest."""
    prefix = f"n{history.next_number}-r{len(history.trials)}-"
    return [prefix + history.digest(trial) for trial in history.trials]


def reserve_numbers(history: History, table: NamedTable) -> None:
    """Before its rows are entered, so that none gets a forgotten trial's number."""
    numbers = [int(stamp[1]) for stamp in _parse(table.stamps)]
    history.next_number = max([0, *numbers, *map(int, _attribute(table)[:1])])


def strangers(history: History, table: NamedTable) -> list[bool]:
    """Which rows are stamped as a trial that this campaign has never had."""
    if not any(table.stamps):
        return [False] * len(table)
    asked = [Trial(t.x, number=t.number, notes=t.notes) for t in history.trials]
    known = {*history.superseded, *map(history.digest, history.trials + asked)}
    return [any(x[3] not in known for x in _parse([text])) for text in table.stamps]


def inherit(history: History, table: NamedTable) -> None:
    """Note the rows that the table's campaign had, so that its file may be replaced."""
    history.num_designed, found = len(history.trials), _parse(table.stamps)
    if known := {*_attribute(table)[1:], *(stamp[3] for stamp in found)}:
        history.superseded = sorted(known - {*map(history.digest, history.trials)})
    if found and {x.group(1, 2) for x in found} == {
        (found[0][1], str(len({x[3] for x in found})))
    }:
        history.forgotten_below = int(found[0][1])


def carry_over(history: History, old: History) -> None:
    """What no table holds: forecasts, the columns that were dropped, and the files."""
    by_number, names = {t.number: t for t in old.trials}, list(old.problem.outputs)
    columns = [names.index(x) if x in names else None for x in history.problem.outputs]
    in_use = {
        "trial",
        "status",
        *history.columns(),
        *(f"{x}_sem" for x in history.problem.outputs),
    }

    def moved(values: Sequence, blank: Any) -> list:
        return [blank if j is None else values[j] for j in columns]

    for trial in history.trials:
        if (before := by_number.get(trial.number)) is None:
            continue
        was = old.values(before)
        idle = history.problem.inputs.keys() - history.values(trial).keys()
        dropped = {k: x for k, x in was.items() if k not in in_use or k in idle}
        trial.notes = dropped | trial.notes
        if history.values(trial).items() >= was.items():
            trial.forecast = [moved(row, 0.0) for row in before.forecast]
            trial.held = [moved(row, None) for row in before.held]
        trial.is_listed = trial.is_pending and before.is_listed
    known = {*old.superseded, *history.superseded}
    history.superseded = sorted(known - {*map(history.digest, history.trials)})
    history.next_number = max(history.next_number, old.next_number)
    history.first_results, history.num_asks = list(old.first_results), old.num_asks
    history.revisions, history.warned = (
        dict(old.revisions),
        (old.warned and set(old.warned)) or set(),
    )
    if history.settings.seed == old.settings.seed:
        history.settings = replace(
            history.settings, has_default_seed=old.settings.has_default_seed
        )


def _parse(texts: list[str]) -> list[re.Match]:
    matches = (
        re.fullmatch(r"n(\d{1,16})-r(\d+)-([0-9a-f]+)", x.strip()) for x in texts
    )
    return list(filter(None, matches))


def _attribute(table: NamedTable) -> list[str]:
    text = table.attrs.get(GIVEN_UP)
    return text.split() if isinstance(text, str) else []

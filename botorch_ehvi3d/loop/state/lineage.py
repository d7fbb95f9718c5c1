"""Whether one history holds all that another does, and how two are joined."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

from botorch_ehvi3d.loop.state.history import History
from botorch_ehvi3d.loop.state.trial import Trial
from botorch_ehvi3d.problem.cells import read_key

# A number that has been through a spreadsheet is off by less than this share.
SAME_NUMBER = 1e-12


def includes(history: History, other: History) -> bool:
    """Whether every result and failure of `other` is here, or was given up here."""
    own, theirs, given_up = _digests(history), _digests(other), set(history.superseded)
    # A history is out of date if it holds a trial that the other has replaced.
    if revoked := set(other.superseded) - theirs.keys() - given_up:
        revoked -= {other.early_digest(t) for t in other.trials}
        # A trial may also have been changed back, after the other's version of it.
        since = {t.number for t in other.trials if other.digest(t) in given_up} - {None}
        for trial in history.trials:
            is_counted = history.problem.is_campaign or not trial.is_pending
            forms = {history.digest(trial), history.early_digest(trial)}
            if is_counted and forms & revoked and trial.number not in since:
                return False
    missing = (theirs - own).keys() - given_up
    by_number = {trial.number: trial for trial in history.trials}

    def is_accounted_for(trial: Trial) -> bool:
        if other.early_digest(trial) in given_up:
            return True
        if trial.number is None:
            return False
        if trial.number not in by_number:
            return trial.number < history.forgotten_below
        # A campaign's trial may have gained values, or been through a spreadsheet.
        return _is_part_of(
            other.contents(trial), history.contents(by_number[trial.number])
        )

    return not missing or all(
        is_accounted_for(t) for t in other.trials if other.digest(t) in missing
    )


def merge(history: History, other: History, base: History) -> None:
    """Take over what `other` has changed since both were `base`.

    Where both have changed a trial, it is kept twice, and ours gets a new number.
    """
    own, theirs = _identities(history), _identities(other)
    before = {key: base.digest(trial) for key, trial in _identities(base).items()}
    history.next_number = max(history.next_number, other.next_number)
    for key, trial in theirs.items():
        ours, digest = own.get(key), other.digest(trial)
        if ours and ours.x == trial.x and key not in before and trial.is_pending:
            # Both have proposed it, and it is for the one who saved it first.
            history.foreign.add(ours)
        if digest == before.get(key) or (ours and digest == history.digest(ours)):
            continue
        if ours and ours.x == trial.x and (ours.is_pending or trial.is_pending):
            ours.become(trial if ours.is_pending else ours)
        elif ours and history.digest(ours) == before.get(key):
            ours.become(trial)
        else:
            if ours and ours.number is not None:
                ours.number, history.next_number = (
                    history.next_number,
                    history.next_number + 1,
                )
            history.trials.append(trial)
            history.foreign.add(trial)
    given_up = set(other.superseded)
    gone = {
        t
        for key, t in own.items()
        if key not in theirs and history.digest(t) in given_up
    }
    history.trials[:] = [trial for trial in history.trials if trial not in gone]
    _part_keys(history)
    history.superseded += sorted(given_up - set(history.superseded))
    if history.context == base.context:
        history.context = other.context
    history.num_asks = max(history.num_asks, other.num_asks)
    history.num_designed = max(history.num_designed, other.num_designed)


def _part_keys(history: History) -> None:
    """If both writers have used one identifier, our trial's gets its number added."""
    name, seen = history.problem.key, set[str | None]()
    for trial in reversed(history.trials):
        if name in trial.notes and name:
            if read_key(trial.notes[name]) in seen:
                trial.notes[name] = f"{trial.notes[name]} (trial {trial.number})"
            seen.add(read_key(trial.notes[name]))


def _identities(history: History) -> dict[Hashable, Trial]:
    """A trial is known by its number, or else as the kth one at its point."""
    seen, identities = Counter[tuple](), dict[Hashable, Trial]()
    for trial in history.trials:
        seen[x := tuple(trial.x)] += 1
        identities[(x, seen[x]) if trial.number is None else trial.number] = trial
    return identities


def _digests(history: History) -> Counter:
    """A campaign's pending trials count too, as someone may be running them."""
    trials = (
        t for t in history.trials if history.problem.is_campaign or not t.is_pending
    )
    return Counter(map(history.digest, trials))


def _is_part_of(part: Mapping[str, Any], whole: Mapping[str, Any]) -> bool:
    def is_same(a: Any, b: Any) -> bool:
        are_numbers = isinstance(a, float) and isinstance(b, float)
        return math.isclose(a, b, rel_tol=SAME_NUMBER) if are_numbers else a == b

    return all(is_same(value, whole.get(name)) for name, value in part.items())

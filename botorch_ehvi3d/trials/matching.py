"""Finds the unfinished trial that a row without a number or a known key completes."""

from collections import OrderedDict, defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from botorch_ehvi3d.geometry.rows import nearest_rows
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.trials.trial import STATUS

# Settings this near, as a share of each range, may be one: they get rounded on their
# way through files and instruments.
_NEAR = 1e-3
# So many near settings are looked at, and so many trials there with a row's value.
# Without these limits the cost would grow with the square of the rows.
_MOST_SETTINGS = 8
_MOST_ALIKE = 32


@dataclass(eq=False, slots=True)
class Entry:
    """A trial or a row, as far as matching goes.

    Attributes:
        x: Its encoded setting.
        texts: Its results and its key, as `as_texts` gives them.
        completes: The entry that a row turned out to belong to.
        is_claimed: Whether a row of this table belongs to it, or it is such a row.
    """

    x: NDArray
    texts: dict[str, str]
    completes: "Entry | None" = None
    is_claimed: bool = False


class Pair(NamedTuple):
    """Two rows whose settings are the same, and whether they strictly are."""

    first: int
    second: int
    is_strict: bool


def same_settings(problem: Problem, A: NDArray, B: NDArray) -> list[Pair]:
    """The rows of `A` and of `B` that have the same setting, with the closest first."""
    if len(A) == 0 or len(B) == 0:
        return []
    unit_A = problem.space.to_unit(torch.from_numpy(A)).numpy()
    unit_B = problem.space.to_unit(torch.from_numpy(B)).numpy()
    # A setting that is absurdly far outside the space may overflow.
    unit_A = unit_A.clip(-1e100, 1e100)
    unit_B = unit_B.clip(-1e100, 1e100)
    rows, others = nearest_rows(unit_A, unit_B, _NEAR, _MOST_SETTINGS)
    is_same = are_same_settings(problem, A[rows], B[others], strictly=False)
    is_strict = are_same_settings(problem, A[rows], B[others], strictly=True)
    found = np.column_stack([rows, others, is_strict])[is_same]
    return [Pair(first, second, bool(flag)) for first, second, flag in found.tolist()]


def are_same_settings(
    problem: Problem, A: NDArray, B: NDArray, strictly: bool = False
) -> NDArray:
    """Row by row, for two `n x d` arrays."""
    flags = distances(problem, A, B) <= _NEAR
    for one, a, b in zip(problem.inputs.values(), A.T, B.T, strict=True):
        flags &= one.are_same(a, b, strictly)
    return flags


def distances(problem: Problem, A: NDArray, B: NDArray) -> NDArray:
    """Row by row, the largest gap as a share of its range. Another category is 1."""
    space = problem.space
    gaps = (
        space.to_unit(torch.from_numpy(A)) - space.to_unit(torch.from_numpy(B))
    ).abs()
    categories = list(space.factors)
    gaps[:, categories] = gaps[:, categories].ceil()
    return gaps.amax(1).numpy()


def complete_trials(
    problem: Problem,
    trials: Sequence[Entry],
    rows: Sequence[Entry],
    ignored: Sequence[int] = (),
) -> None:
    """Set `completes` for the `rows` that belong to one of these trials.

    Args:
        ignored: The inputs that are not compared, as the rows do not give them.
    """
    trials = [trial for trial in trials if _is_unfinished(problem, trial)]
    rows = [row for row in rows if row.completes is None]
    if not trials or not rows:
        return
    X = _stacked(trials)
    X_of_rows = _stacked(rows)
    for column in ignored:
        # Any one value will do, if all have it.
        X[:, column] = X_of_rows[0, column]
        X_of_rows[:, column] = X_of_rows[0, column]
    settings, places = np.unique(X, axis=0, return_inverse=True)
    waiting = [_Waiting(problem) for _ in settings]
    for trial, place in zip(trials, places.ravel().tolist(), strict=True):
        waiting[place].add(trial)
    # Closest pairs first, so that a near miss cannot take an exact match's place.
    for row, place, is_strict in same_settings(problem, X_of_rows, settings):
        if rows[row].completes is None:
            waiting[place].offer(rows[row], is_strict)


def complete_each_other(
    problem: Problem, rows: Sequence[Entry], fixed: Container[Entry]
) -> None:
    """Set `completes` for the new rows that belong to an earlier one of them.

    Args:
        fixed: Those of the `rows` that are trials of their own in any case.
    """
    unfinished = [row for row in rows if _is_unfinished(problem, row)]
    if not unfinished or len(rows) < 2:
        return
    settings, places = np.unique(_stacked(unfinished), axis=0, return_inverse=True)
    own_place = dict(zip(unfinished, places.ravel().tolist(), strict=True))
    waiting = defaultdict[int, _Waiting](lambda: _Waiting(problem))
    near = defaultdict[int, list[int]](list)
    for i, place, is_strict in same_settings(problem, _stacked(rows), settings):
        if is_strict and rows[i] not in fixed:
            near[i].append(place)
    for i, row in enumerate(rows):
        for place in near[i]:
            if place in waiting and waiting[place].offer(row, is_strict=True):
                break
        if row.completes is None and row in own_place:
            row.is_claimed = True
            waiting[own_place[row]].add(row)


class _Waiting:
    """The unfinished trials at one setting, by their columns and by their values."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._by_columns: dict[frozenset[str], OrderedDict[Entry, None]] = {}
        self._by_value: dict[tuple[str, str], OrderedDict[Entry, None]] = {}

    def add(self, trial: Entry) -> None:
        for queue in self._queues_of(trial):
            queue[trial] = None

    def offer(self, row: Entry, is_strict: bool) -> bool:
        """Let the row complete the trial that suits it best, if any does."""
        fitting = [x for x in self._candidates(row) if self._fits(x, row, is_strict)]
        if not fitting:
            return False
        trial = max(fitting, key=lambda trial: _preference(trial.texts, row.texts))
        for queue in self._queues_of(trial):
            del queue[trial]
        trial.texts |= row.texts
        trial.is_claimed = True
        row.completes = trial
        if _is_unfinished(self._problem, trial):
            self.add(trial)
        return True

    def _candidates(self, row: Entry) -> Iterator[Entry]:
        for item in row.texts.items():
            yield from islice(self._by_value.get(item, ()), _MOST_ALIKE)
        for columns, queue in self._by_columns.items():
            if columns.isdisjoint(row.texts):
                yield from islice(queue, 1)

    def _fits(self, trial: Entry, row: Entry, is_strict: bool) -> bool:
        held = trial.texts
        told = row.texts
        if any(held.get(column, text) != text for column, text in told.items()):
            return False
        # Measured values are not put together with another setting's, or a failure.
        is_measured = not held.keys().isdisjoint(self._problem.outputs)
        if is_measured and (STATUS in told or not is_strict):
            return False
        # Two equal rows of one table are replicates.
        return not trial.is_claimed or not told.keys() <= held.keys()

    def _queues_of(self, trial: Entry) -> list[OrderedDict[Entry, None]]:
        queues = [self._by_columns.setdefault(frozenset(trial.texts), OrderedDict())]
        for item in trial.texts.items():
            queues.append(self._by_value.setdefault(item, OrderedDict()))
        return queues


def _preference(held: Mapping[str, str], told: Mapping[str, str]) -> tuple[int, ...]:
    """First a trial that gains a value, then one that shares most, then the fullest."""
    return not told.keys() <= held.keys(), len(held.keys() & told.keys()), len(held)


def _is_unfinished(problem: Problem, entry: Entry) -> bool:
    return (
        STATUS not in entry.texts and not problem.outputs.keys() <= entry.texts.keys()
    )


def _stacked(entries: Sequence[Entry]) -> NDArray:
    return np.array([entry.x for entry in entries])

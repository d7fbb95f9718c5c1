"""Spends a budget: keeps the evaluator supplied with points, and reports on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import compress
from numbers import Real
from typing import Any

from tqdm.auto import tqdm

from botorch_ehvi3d._inputs import as_count
from botorch_ehvi3d._warnings import warn
from botorch_ehvi3d.problem.inputs import Values, as_fraction
from botorch_ehvi3d.problem.ladder import Ladder
from botorch_ehvi3d.propose.options import ExhaustedError
from botorch_ehvi3d.report.results import is_in_view, progress_figures
from botorch_ehvi3d.run.evaluation import Evaluator
from botorch_ehvi3d.trials.history import History
from botorch_ehvi3d.trials.trial import Trial

# A run gives up if all its first evaluations fail. It waits for this number of them,
# for `num_initial` or for 2 (d + 1), whichever is most.
_PATIENCE = 10
_MOST_ASKS = 16
# Cheap runs make no front, and a criterion that looks one run ahead does not know it.
_MOST_FOR_CHEAP_RUNS = Fraction(1, 3)


@dataclass
class RunLoop:
    """One call of `run`. Its `budget` is a total cost, as `History.cost_of` counts it.

    Attributes:
        ask: Adds so many pending trials to `history`, with some values fixed.
    """

    history: History
    evaluator: Evaluator
    ask: Callable[[int, Values], object]
    budget: Fraction
    q: int
    asynchronous: bool
    stop: Callable[[], object]
    # Why each evaluation failed, with `None` for one that did not; and the real ones'.
    _errors: list[str | None] = field(default_factory=list)
    _real_errors: list[str | None] = field(default_factory=list)
    # The cost of the trials that have ended or are in flight; and the cheap ones'.
    _committed: Fraction = Fraction()
    _committed_to_cheap: Fraction = Fraction()
    _is_exhausted: bool = False
    _is_stopped: bool = False

    def spend(self, progress: bool) -> None:
        history = self.history
        evaluator = self.evaluator
        self._warn_of_outsiders()
        self._commit(history.trials.ended)
        unit = "cost" if history.problem.space.ladder.cheap else "eval"
        bar = tqdm(
            total=_as_number(self.budget),
            initial=self._shown_as_spent(),
            unit=unit,
            disable=not progress,
        )
        with bar, evaluator.keeping_late_results():
            while True:
                if not (evaluator.executor_error or self._is_hopeless()):
                    self._start()
                if not evaluator.in_flight:
                    break
                for trial, error in evaluator.collect():
                    self._errors.append(error)
                    if history.trials.real([trial]):
                        self._real_errors.append(error)
                    if progress:
                        bar.n = self._shown_as_spent()
                        bar.refresh()
                if progress:
                    bar.set_postfix(progress_figures(history))
        evaluator.raise_if_stopped()
        self._report()

    def _commit(self, trials: list[Trial]) -> None:
        history = self.history
        cost = history.cost_of(trials)
        self._committed += cost
        self._committed_to_cheap += cost - history.cost_of(history.trials.real(trials))

    def _shown_as_spent(self) -> float:
        spent = self._committed - self.history.cost_of(self.evaluator.in_flight)
        return _as_number(min(spent, self.budget))

    def _start(self) -> None:
        """Start what may run now, as far as the budget would pay for real runs."""
        flying = self.evaluator.in_flight
        if (flying and not self.asynchronous) or any(t.is_suspect for t in flying):
            return
        real_cost = self.history.problem.space.ladder.real.cost
        affordable = max((self.budget - self._committed) // real_cost, 0)
        room = max(min(self.q - len(flying), affordable), 0)
        self._is_stopped = self._is_stopped or bool(room and self.stop())
        if self._is_stopped:
            return
        waiting = self._waiting()
        if suspects := [trial for trial in waiting if trial.is_suspect]:
            waiting = suspects
            room = min(room, int(not flying))
        elif waiting and not self.asynchronous:
            room = affordable
        else:
            waiting = self._ask_until(room, waiting)
        for trial in waiting[:room]:
            self.evaluator.start(trial)
            self._commit([trial])

    def _ask_until(self, count: int, waiting: list[Trial]) -> list[Trial]:
        """Another writer of the checkpoint may take some of the new points."""
        for _ in range(_MOST_ASKS):
            if len(waiting) < count and not self._is_exhausted:
                self._ask(count - len(waiting))
                waiting = self._waiting()
        return waiting

    def _waiting(self) -> list[Trial]:
        """The pending trials that are this run's to evaluate."""
        history = self.history
        with self.evaluator.lock:
            table = history.trials
            taken = history.foreign | {trial.id for trial in self.evaluator.in_flight}
        trials = [trial for trial in table.pending if trial.id not in taken]
        return list(compress(trials, is_in_view(history, trials, history.context)))

    def _warn_of_outsiders(self) -> None:
        self.history.foreign.clear()
        waiting = set(self._waiting())
        if numbers := [
            t.number for t in self.history.trials.pending if t not in waiting
        ]:
            warn(
                f"The pending trials {numbers[:20]} lie outside today's space or "
                "context, and are not evaluated. Tell their results, or `forget` "
                "them."
            )

    def _ask(self, count: int) -> None:
        ladder = self.history.problem.space.ladder
        fixed = {} if self._allows_cheap_runs() else ladder.real.by_name
        try:
            self.ask(count, fixed)
        except ExhaustedError as error:
            self._is_exhausted = True
            if error.num_left:
                self.ask(error.num_left, fixed)

    def _allows_cheap_runs(self) -> bool:
        """They have their share of the budget, and must leave enough for a real run."""
        ladder = self.history.problem.space.ladder
        dearest = max((level.cost for level in ladder.cheap), default=0)
        leaves_enough = self._committed + dearest + ladder.real.cost <= self.budget
        return leaves_enough and (
            self._committed_to_cheap < _MOST_FOR_CHEAP_RUNS * self.budget
        )

    def _is_hopeless(self) -> bool:
        settings = self.history.settings
        patience = max(_PATIENCE, settings.num_initial)
        if settings.has_default_start:
            patience = max(patience, 2 * (self.history.problem.space.d + 1))
        return len(self._real_errors) >= patience and all(self._real_errors)

    def _report(self) -> None:
        count = len(self._errors)
        errors = [error for error in self._errors if error]
        trials = self.history.trials
        real = self._real_errors
        if self._is_hopeless() or (any(real) and not trials.real(trials.succeeded)):
            level = self.history.problem.space.ladder.real.by_name
            where = f" at {level}" if level else ""
            raise RuntimeError(
                f"All {len(real)} evaluations of `f`{where} failed. "
                f"The first: {real[0]}"
            ) from self.evaluator.first_error
        if errors:
            warn(
                f"{len(errors)} of {count} evaluations failed, and each one's "
                f"error is kept with its trial. The first: {errors[0]}"
            )
        if self._is_exhausted:
            warn(
                "The search space is exhausted: every point has been evaluated, with "
                f"{self._shown_as_spent()} of the `budget` of "
                f"{_as_number(self.budget)}."
            )


def read_budget(budget: Any, ladder: Ladder) -> Fraction:
    if not ladder.cheap:
        return Fraction(as_count(budget, "budget", minimum=0))
    real_cost = ladder.real.cost
    is_number = isinstance(budget, Real) and not isinstance(budget, bool)
    if not (is_number and math.isfinite(budget) and as_fraction(budget) >= real_cost):
        raise ValueError(
            f"`budget` is {budget!r}. With a `Fidelity` it is a total cost, so pass at "
            f"least the {_as_number(real_cost)} of one real run."
        )
    return as_fraction(budget)


def _as_number(amount: Fraction) -> float:
    return int(amount) if amount.denominator == 1 else float(amount)

"""Spends a budget: keeps the evaluator supplied with points, and reports on it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import compress

from tqdm.auto import tqdm

from botorch_ehvi3d._warnings import warn
from botorch_ehvi3d.loop.report.results import is_in_view, progress_figures
from botorch_ehvi3d.loop.running.evaluation import Evaluator
from botorch_ehvi3d.propose.options import ExhaustedError
from botorch_ehvi3d.trials.history import History
from botorch_ehvi3d.trials.trial import Trial

# A run gives up if all its first evaluations fail. It waits for this number of them,
# for `num_initial` or for 2 (d + 1), whichever is most.
_PATIENCE = 10
_MOST_ASKS = 16


@dataclass
class RunLoop:
    """One call of `run`; `ask(n)` adds `n` pending trials to `history`."""

    history: History
    evaluator: Evaluator
    ask: Callable[[int], object]
    q: int
    asynchronous: bool
    stop: Callable[[], object]
    # Why each evaluation failed, with `None` for one that did not.
    _errors: list[str | None] = field(default_factory=list)
    _is_exhausted: bool = False
    _is_stopped: bool = False

    def spend(self, budget: int, progress: bool) -> None:
        history, evaluator = self.history, self.evaluator
        self._warn_of_outsiders()
        spent = len(history.trials) - len(history.trials.pending)
        bar = tqdm(
            total=budget, initial=min(spent, budget), unit="eval", disable=not progress
        )
        with bar, evaluator.keeping_late_results():
            while True:
                if not (evaluator.executor_error or self._is_hopeless()):
                    self._start(budget - spent - len(self._errors))
                if not evaluator.in_flight:
                    break
                for error in evaluator.collect():
                    self._errors.append(error)
                    bar.update()
                if progress:
                    bar.set_postfix(progress_figures(history))
        evaluator.raise_if_stopped()
        self._report(budget)

    def _start(self, left: int) -> None:
        """Start what may run now, of the `left` evaluations that have not ended."""
        flying = self.evaluator.in_flight
        if (flying and not self.asynchronous) or any(t.is_suspect for t in flying):
            return
        room = max(min(self.q, left) - len(flying), 0)
        self._is_stopped = self._is_stopped or bool(room and self.stop())
        if self._is_stopped:
            return
        waiting = self._waiting()
        if suspects := [trial for trial in waiting if trial.is_suspect]:
            waiting, room = suspects, min(room, int(not flying))
        elif waiting and not self.asynchronous:
            room = max(left, 0)
        else:
            waiting = self._ask_until(room, waiting)
        for trial in waiting[:room]:
            self.evaluator.start(trial)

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
        return list(compress(trials, is_in_view(history, trials)))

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
        try:
            self.ask(count)
        except ExhaustedError as error:
            self._is_exhausted = True
            if error.num_left:
                self.ask(error.num_left)

    def _is_hopeless(self) -> bool:
        settings = self.history.settings
        patience = max(_PATIENCE, settings.num_initial)
        if settings.has_default_start:
            patience = max(patience, 2 * (self.history.problem.space.d + 1))
        return len(self._errors) >= patience and all(self._errors)

    def _report(self, budget: int) -> None:
        count = len(self._errors)
        errors = [error for error in self._errors if error]
        if self._is_hopeless() or (errors and not self.history.trials.succeeded):
            raise RuntimeError(
                f"All {count} evaluations of `f` failed. The first: {errors[0]}"
            ) from self.evaluator.first_error
        if errors:
            warn(
                f"{len(errors)} of {count} evaluations failed; see `trials` or "
                f"`errors`. The first: {errors[0]}"
            )
        if self._is_exhausted:
            warn(
                "The search space is exhausted: every point has been evaluated, with "
                f"{len(self.history.trials)} of the `budget` of {budget}."
            )

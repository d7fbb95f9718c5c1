"""Spends a budget: keeps the evaluator supplied with points, and reports on it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

from botorch.exceptions import BotorchWarning
from tqdm.auto import tqdm

from botorch_ehvi3d.loop.proposal.batch import ExhaustedError
from botorch_ehvi3d.loop.report.results import progress_figures
from botorch_ehvi3d.loop.running.evaluation import Evaluator
from botorch_ehvi3d.loop.state.history import History, Trial

# A run gives up if all its first evaluations fail. It waits for this number of them,
# for `num_initial` or for 2 (d + 1), whichever is most.
_PATIENCE = 10


@dataclass
class RunLoop:
    """One call of `run`; `ask(n)` adds `n` pending trials to `history`."""

    history: History
    evaluator: Evaluator
    ask: Callable[[int], object]
    q: int
    asynchronous: bool
    stop: Callable[[], object]
    _tried: list[Trial] = field(default_factory=list)
    _is_exhausted: bool = False
    _is_stopped: bool = False

    def spend(self, budget: int, progress: bool) -> None:
        history, evaluator = self.history, self.evaluator
        evaluator.save()
        spent = len(history.trials) - len(history.pending)
        bar = tqdm(
            total=budget, initial=min(spent, budget), unit="eval", disable=not progress
        )
        with bar, evaluator.keeping_late_results():
            while True:
                if not (evaluator.stop or self._is_hopeless()):
                    self._start(budget - spent - len(self._tried))
                if not evaluator.in_flight:
                    break
                for trial in evaluator.collect():
                    self._tried.append(trial)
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
        waiting = [trial for trial in self.history.pending if trial not in flying]
        if suspects := [trial for trial in waiting if trial.is_suspect]:
            waiting, room = suspects, min(room, int(not flying))
        elif waiting and not self.asynchronous:
            room = max(left, 0)
        elif len(waiting) < room and not self._is_exhausted:
            self._ask(room - len(waiting))
            waiting = [trial for trial in self.history.pending if trial not in flying]
        for trial in waiting[:room]:
            self.evaluator.start(trial)

    def _ask(self, count: int) -> None:
        try:
            self.ask(count)
        except ExhaustedError as error:
            self._is_exhausted = True
            if error.num_left:
                self.ask(error.num_left)
        self.evaluator.save()

    def _is_hopeless(self) -> bool:
        settings = self.history.settings
        patience = max(_PATIENCE, settings.num_initial)
        if settings.has_default_start:
            patience = max(patience, 2 * (settings.space.d + 1))
        return len(self._tried) >= patience and all(t.error for t in self._tried)

    def _report(self, budget: int) -> None:
        tried, errors = self._tried, [t.error for t in self._tried if t.error]
        if self._is_hopeless() or (errors and not self.history.succeeded):
            raise RuntimeError(
                f"All {len(tried)} evaluations of `f` failed. The first: {errors[0]}"
            ) from self.evaluator.first_error
        if errors:
            where = "`trials`" if self.history.definition else "`X_failed` and `errors`"
            _warn(
                f"{len(errors)} of {len(tried)} evaluations failed; see {where}. The "
                f"first: {errors[0]}"
            )
        if self._is_exhausted:
            _warn(
                "The search space is exhausted: every point has been evaluated, with "
                f"{len(self.history.trials)} of the `budget` of {budget}."
            )


def _warn(message: str) -> None:
    warnings.warn(message, BotorchWarning, stacklevel=6)

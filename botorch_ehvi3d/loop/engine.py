"""What `Optimizer` and `Campaign` both stand on."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, as_count, as_ref_point
from botorch_ehvi3d._threads import OwnLock, one_thread
from botorch_ehvi3d.loop.proposal.batch import ExhaustedError, propose
from botorch_ehvi3d.loop.proposal.context import Context
from botorch_ehvi3d.loop.proposal.modelling import ModelFactory
from botorch_ehvi3d.loop.proposal.rounds import can_fit
from botorch_ehvi3d.loop.report import choice_plots, plotting, results
from botorch_ehvi3d.loop.report.choices import Choices, tried_settings
from botorch_ehvi3d.loop.report.diagnosis import Diagnosis, diagnose
from botorch_ehvi3d.loop.report.gain import best_gain, volume_to_beat
from botorch_ehvi3d.loop.report.prediction import Prediction, Predictor
from botorch_ehvi3d.loop.running.evaluation import Evaluator
from botorch_ehvi3d.loop.running.outputs import Caller
from botorch_ehvi3d.loop.running.run_loop import RunLoop
from botorch_ehvi3d.loop.state import writers
from botorch_ehvi3d.loop.state.history import History
from botorch_ehvi3d.loop.state.trial import Trial
from botorch_ehvi3d.problem.space import SearchSpace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]


class Engine:
    """A history, with all that is done to it. Points are float64 tensors on the CPU.

    Attributes:
        lock: Lets one thread at a time change the history, or fit a model to it.
    """

    def __init__(self, history: History, factory: ModelFactory | None = None) -> None:
        self.history, self.factory, self.lock = history, factory, OwnLock()
        self._predictor = Predictor(factory)
        self._checkpoint: Path | None = None

    def __getstate__(self) -> dict:
        return {**vars(self), "_checkpoint": None}

    @contextmanager
    def changing(self) -> Iterator[History]:
        """During a run, the change reaches its checkpoint at once."""
        with self.lock:
            results.note_first_results(self.history)
            yield self.history
            results.note_first_results(self.history)
            if self._checkpoint is not None:
                writers.keep_up(self.history, self._checkpoint)

    def ask(
        self,
        q: int,
        space: SearchSpace | None = None,
        candidates: Tensor | None = None,
        shared: Sequence[int] = (),
    ) -> list[Trial]:
        """Add `q` pending trials, from a part of the space or from its `candidates`."""
        space, q = space or self.history.problem.space, as_count(q, "q")
        if candidates is not None and not len(
            candidates := candidates[space.contains(candidates)]
        ):
            raise ValueError(
                "No row of `candidates` lies in the search space. Pass points that "
                "meet its bounds, its other limits and any fixed values."
            )
        with self.changing() as history:
            try:
                trials = propose(
                    history, q, self.factory, space, candidates, shared=shared
                )
            except ExhaustedError:
                if not (trials := self._ask_among_listed(q, space, candidates, shared)):
                    raise
                return trials
            if history.settings.dtype == "float32":
                for trial in trials:
                    trial.x = torch.tensor(trial.x, dtype=torch.float32).tolist()
            history.add(trials)
        return trials

    def _ask_among_listed(
        self,
        q: int,
        space: SearchSpace,
        candidates: Tensor | None,
        shared: Sequence[int],
    ) -> list[Trial]:
        """A sheet of all options leaves none new, so its open rows are the pool."""
        history = self.history
        listed = [trial for trial in history.pending if trial.is_listed]
        is_open = space.contains(X := history.inputs(listed))
        if candidates is not None and listed:
            is_open &= space.is_known(space.to_unit(X), space.to_unit(candidates))
        by_point = {tuple(trial.x): trial for trial in compress(listed, is_open)}
        if len(by_point) < q:
            return []
        rest = replace(history, trials=[t for t in history.trials if not t.is_listed])
        trials = []
        for new in propose(rest, q, None, space, X[is_open], (), shared):
            trials.append(trial := by_point[tuple(new.x)])
            trial.forecast, trial.is_listed = new.forecast, False
        history.num_asks = rest.num_asks
        return trials

    def run(
        self,
        call: Caller,
        ask: Callable[[int], object],
        budget: int,
        q: int,
        executor: Executor | None,
        path: PathLike | None,
        progress: bool,
        asynchronous: bool,
        stop: Callable[[], object],
    ) -> None:
        budget, q = as_count(budget, "budget", minimum=0), as_count(q, "q")
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                f"`executor` is a {type(executor).__name__}. Pass a "
                "`concurrent.futures.Executor`; for Dask, `client.get_executor()`."
            )
        if asynchronous and executor is None:
            raise ValueError(
                "`asynchronous=True` needs an `executor`; pass `ThreadPoolExecutor(q)`."
            )
        path = None if path is None else Path(path).expanduser()
        with self.lock:
            if path is not None:
                self.history = writers.resume(self.history, path)
            outer, self._checkpoint = self._checkpoint, path or self._checkpoint
        try:
            evaluator = Evaluator(call, self.history, executor, path, self.lock)
            loop = RunLoop(self.history, evaluator, ask, q, asynchronous, stop)
            loop.spend(budget, progress)
        finally:
            self._checkpoint = outer

    def save(self, path: PathLike, overwrite: bool) -> None:
        with self.lock:
            writers.save(self.history, Path(path).expanduser(), overwrite)

    def predict(self, X: Tensor) -> Prediction:
        with self.lock:
            return self._predictor.predict(self.history, X)

    def choices(self, fixed: Context) -> Choices:
        with self.lock:
            return tried_settings(self.history, self._predictor, fixed)

    def plot_front(self, x: Any, y: Any, ax: Any) -> "Figure":
        return choice_plots.plot_front(self.history, self.choices({}), x, y, ax)

    def plot_effects(self, ax: Any) -> "Figure":
        return choice_plots.plot_effects(
            self.history, self.choices({}), self.predict, ax
        )

    def predicted_front(self) -> tuple[Tensor, Tensor]:
        with self.lock:
            return self._predictor.front(self.history)

    def diagnose(self) -> Diagnosis:
        with self.lock, one_thread():
            return diagnose(self.history, self._predictor.surrogate(self.history))

    def hypervolume(self, ref_point: ArrayLike | None) -> float:
        outcomes = self.history.problem.outcomes
        if ref_point is not None:
            ref_point = as_ref_point(ref_point, len(outcomes.signs)).cpu()
            outcomes.check_distances(ref_point)
            ref_point = ref_point * outcomes.signs
        return results.volume_so_far(self.history, ref_point)

    def expected_gain(self) -> float:
        history = self.history
        ref_point, volume = (
            results.fixed_reference_point(history),
            self.hypervolume(None),
        )
        is_starting = len(history.succeeded) < history.settings.num_initial
        if ref_point is None or is_starting or not can_fit(history, None):
            return math.inf
        with self.lock, torch.inference_mode(False), one_thread():
            if not (volume or history.context):
                return math.inf
            surrogate = self._predictor.surrogate(history)
            if history.context:
                volume = volume_to_beat(history, surrogate, ref_point)
            return (
                best_gain(history, surrogate, ref_point) / volume
                if volume
                else math.inf
            )

    def plot(self) -> "Figure":
        history = self.history
        Y = results.counted_outputs(history, history.succeeded)
        is_noisy = (
            history.problem.noisy and len(results.pareto_rows(history.problem, Y)) > 1
        )
        return plotting.plot(history, self.predicted_front()[1] if is_noisy else None)


def check_functions(f: Any, stop: Any) -> None:
    if not callable(f):
        raise TypeError("`f` must be a function from one point to its outputs.")
    if stop is not None and not callable(stop):
        raise TypeError("`stop` must be a function that returns whether to stop.")

"""What `Optimizer` and `Campaign` both stand on."""

import math
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, as_count, as_ref_point
from botorch_ehvi3d._threads import one_thread
from botorch_ehvi3d.model.context import Context
from botorch_ehvi3d.model.fitted import Model
from botorch_ehvi3d.model.fitting import ModelFactory
from botorch_ehvi3d.model.results import has_model
from botorch_ehvi3d.problem.inputs import Values
from botorch_ehvi3d.problem.space import SearchSpace
from botorch_ehvi3d.problem.totals import Totals
from botorch_ehvi3d.propose.batch import Proposal, Request, propose
from botorch_ehvi3d.propose.options import ExhaustedError
from botorch_ehvi3d.propose.start import is_starting
from botorch_ehvi3d.report import choice_plots, plotting, results, slips
from botorch_ehvi3d.report.choices import Choices, tried_settings
from botorch_ehvi3d.report.diagnosis import Diagnosis, diagnose
from botorch_ehvi3d.report.gain import best_gain, volume_to_beat
from botorch_ehvi3d.report.prediction import Prediction, Predictor
from botorch_ehvi3d.run.evaluation import Evaluator
from botorch_ehvi3d.run.loop import RunLoop, read_budget
from botorch_ehvi3d.run.outputs import Caller
from botorch_ehvi3d.trials.history import History
from botorch_ehvi3d.trials.ledger import Ledger
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.trial import Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]


class Engine:
    """A history, with all that is done to it. Points are float64 tensors on the CPU.

    Attributes:
        lock: Lets one thread at a time change the history, or fit a model to it.
    """

    def __init__(
        self,
        history: History,
        factory: ModelFactory | None = None,
        may_revise: bool = False,
    ) -> None:
        """With `may_revise`, it may give a checkpoint another definition."""
        self.history = history
        self.factory = factory
        self._ledger = Ledger(history, may_revise)
        self.lock = self._ledger.lock
        self._predictor = Predictor(factory, self._warn_of_discounts)

    @contextmanager
    def changing(self) -> Iterator[TrialTable]:
        """As `Ledger.draft`. During a run, the change is saved at once."""
        with self.lock:
            self.history.first_results = results.first_results(self.history)
            with self._ledger.draft() as draft:
                yield draft
            self.history.first_results = results.first_results(self.history)
            self._ledger.keep_up()

    def ask(
        self,
        q: int,
        space: SearchSpace | None = None,
        candidates: Tensor | None = None,
        shared: Sequence[int] = (),
        totals: Totals | None = None,
    ) -> list[Trial]:
        """Add `q` pending trials, from a part of the space or from its `candidates`."""
        history = self.history
        space = space or history.problem.space
        q = as_count(q, "q")
        if candidates is not None:
            candidates = candidates[space.contains(candidates)]
            if len(candidates) == 0:
                raise ValueError(
                    "No row of `candidates` lies in the search space. Pass points that "
                    "meet its bounds, its other limits and any fixed values."
                )
        may_repeat = history.problem.definition.noisy is True
        request = Request(q, space, may_repeat, candidates, shared, totals)
        with self.lock:
            with self.changing() as draft:
                try:
                    proposal = propose(history, request, self.factory)
                    trials = _add_pending(draft, proposal, history.settings.dtype)
                except ExhaustedError:
                    listed = _listed_options(draft, request)
                    if len(listed) < q:
                        raise
                    proposal = self._propose_among(listed, request)
                    trials = _mark_asked(draft, listed, proposal)
                self._warn_of_discounts(proposal.model)
                proposal.advance(history)
            # Another writer of a run's checkpoint may have taken their numbers.
            return [history.trials[trial.id] for trial in trials]

    def _propose_among(self, listed: dict[tuple, Trial], request: Request) -> Proposal:
        """As if those pending trials were mere candidates."""
        rest = replace(self.history, trials=self.history.trials.copy())
        for trial in rest.trials.pending:
            if trial.is_unasked:
                rest.trials.forget(trial)
        X = rest.trials.inputs(listed.values())
        return propose(
            rest, replace(request, candidates=X, may_repeat=False), self.factory
        )

    def _warn_of_discounts(self, model: Model | None) -> None:
        if model is not None:
            self.history.warned |= slips.warn_of_discounts(self.history, model)

    def run(
        self,
        call: Caller,
        ask: Callable[[int, Values], object],
        budget: float,
        q: int,
        executor: Executor | None,
        path: PathLike | None,
        progress: bool,
        asynchronous: bool,
        stop: Callable[[], object],
    ) -> None:
        total = read_budget(budget, self.history.problem.space.ladder)
        q = as_count(q, "q")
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
        with self._ledger.running(path):
            evaluator = Evaluator(call, self._ledger, executor, path)
            loop = RunLoop(self.history, evaluator, ask, total, q, asynchronous, stop)
            loop.spend(progress)

    def save(self, path: PathLike, overwrite: bool) -> None:
        self._ledger.save(Path(path).expanduser(), overwrite)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        with self.lock:
            return self._predictor.moments(self.history, X)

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
            return diagnose(self.history, self._predictor.model(self.history))

    def hypervolume(self, ref_point: ArrayLike | None) -> float:
        outcomes = self.history.problem.outcomes
        if ref_point is not None:
            m = len(outcomes.signs)
            names = self.history.output_names[:m] or self.history.objective_names
            ref_point = as_ref_point(ref_point, m, names=names).cpu()
            outcomes.check_distances(ref_point)
            ref_point = ref_point * outcomes.signs
        return results.volume_so_far(self.history, ref_point)

    def expected_gain(self) -> float:
        history = self.history
        ref_point = results.fixed_reference_point(history)
        volume = self.hypervolume(None)
        if ref_point is None or is_starting(history) or not has_model(history.trials):
            return math.inf
        with self.lock, torch.inference_mode(False), one_thread():
            if not (volume or history.context):
                return math.inf
            model = self._predictor.model(history)
            if history.context:
                volume = volume_to_beat(history, model, ref_point)
            return best_gain(history, model, ref_point) / volume if volume else math.inf

    def plot(self, ref_point: Tensor | None) -> "Figure":
        history = self.history
        front = results.front_rows(history, history.trials.succeeded)
        is_noisy = history.problem.definition.noisy and len(front) > 1
        predicted = self.predicted_front()[1] if is_noisy else None
        return plotting.plot(history, predicted, ref_point)

    def tally(self) -> str:
        """How many trials have each status."""
        table = self.history.trials
        counts = Counter(map(table.status, table))
        return ", ".join(f"{n} {status}" for status, n in counts.items()) or "no trials"


def _add_pending(table: TrialTable, proposal: Proposal, dtype: str) -> list[Trial]:
    """With each setting as the user gets it, in that `dtype`."""
    X = proposal.X.numpy().astype(dtype).astype(np.float64)
    pairs = zip(table.problem.decode(X), proposal.forecasts, strict=True)
    return [table.add(setting, forecast=forecast) for setting, forecast in pairs]


def _listed_options(table: TrialTable, request: Request) -> dict[tuple, Trial]:
    """By their points, the rows that were told without results and suit the request.

    A sheet of all options leaves no setting new, so a batch is chosen among its rows.
    """
    space = request.space
    listed = [trial for trial in table.pending if trial.is_unasked]
    X = table.inputs(listed)
    is_open = space.contains(X)
    if request.candidates is not None and listed:
        is_open &= space.is_known(space.to_unit(X), space.to_unit(request.candidates))
    points = map(tuple, X[is_open].tolist())
    return dict(zip(points, compress(listed, is_open), strict=True))


def _mark_asked(
    table: TrialTable, listed: dict[tuple, Trial], proposal: Proposal
) -> list[Trial]:
    pairs = zip(proposal.X.tolist(), proposal.forecasts, strict=True)
    return [
        table.update(listed[tuple(x)], {}, forecast=forecast, is_unasked=False)
        for x, forecast in pairs
    ]


def check_functions(f: Any, stop: Any) -> None:
    if not callable(f):
        raise TypeError("`f` must be a function from one point to its outputs.")
    if stop is not None and not callable(stop):
        raise TypeError("`stop` must be a function that returns whether to stop.")

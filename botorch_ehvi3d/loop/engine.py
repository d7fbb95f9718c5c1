"""What `Optimizer` and `Campaign` both stand on."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, as_count, as_ref_point
from botorch_ehvi3d._threads import one_thread
from botorch_ehvi3d.loop.problem.space import SearchSpace
from botorch_ehvi3d.loop.proposal.batch import propose
from botorch_ehvi3d.loop.proposal.modelling import ModelFactory, can_fit
from botorch_ehvi3d.loop.report import plotting, results
from botorch_ehvi3d.loop.report.gain import best_gain
from botorch_ehvi3d.loop.report.prediction import Predictor
from botorch_ehvi3d.loop.running.evaluation import Evaluator
from botorch_ehvi3d.loop.running.outputs import Caller
from botorch_ehvi3d.loop.running.run_loop import RunLoop
from botorch_ehvi3d.loop.state import checkpoint
from botorch_ehvi3d.loop.state.history import History, Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]


class Engine:
    """A history, with all that is done to it. Points are float64 tensors on the CPU.

    Attributes:
        any_seed: Whether the seed was left open, so that a checkpoint's will do.
    """

    def __init__(
        self,
        history: History,
        factory: ModelFactory | None = None,
        any_seed: bool = False,
    ) -> None:
        self.history, self.factory, self.any_seed = history, factory, any_seed
        self.predictor = Predictor(factory)

    def ask(
        self,
        q: int,
        space: SearchSpace | None = None,
        candidates: Tensor | None = None,
        shared: Sequence[int] = (),
    ) -> list[Trial]:
        """Add `q` pending trials, from a part of the space or from its `candidates`."""
        space, q = space or self.history.settings.space, as_count(q, "q")
        if candidates is not None and not len(
            candidates := candidates[space.contains(candidates)]
        ):
            raise ValueError(
                "No row of `candidates` lies in the search space. Pass points that "
                "meet its bounds, its other limits and any fixed values."
            )
        trials = propose(
            self.history, q, self.factory, space, candidates, shared=shared
        )
        if self.history.settings.dtype == "float32":
            for trial in trials:
                trial.x = torch.tensor(trial.x, dtype=torch.float32).tolist()
        self.history.add(trials)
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
        if path is not None:
            self.history = checkpoint.furthest(
                self.history, path, any_seed=self.any_seed
            )
        evaluator = Evaluator(call, self.history, executor, path)
        RunLoop(self.history, evaluator, ask, q, asynchronous, stop).spend(
            budget, progress
        )

    def save(self, path: PathLike, overwrite: bool) -> None:
        write = checkpoint.write if overwrite else checkpoint.write_if_ahead
        write(self.history, Path(path).expanduser())

    def hypervolume(self, ref_point: ArrayLike | None) -> float:
        outcomes = self.history.settings.outcomes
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
        if ref_point is None or is_starting or not (volume and can_fit(history, None)):
            return math.inf
        with torch.inference_mode(False), one_thread():
            return (
                best_gain(history, self.predictor.surrogate(history), ref_point)
                / volume
            )

    def plot(self) -> "Figure":
        history = self.history
        Y = results.counted_outputs(history, history.succeeded)
        is_noisy = (
            history.settings.noisy and len(results.pareto_rows(history.settings, Y)) > 1
        )
        return plotting.plot(
            history, self.predictor.front(history)[1] if is_noisy else None
        )


def check_functions(f: Any, stop: Any) -> None:
    if not callable(f):
        raise TypeError("`f` must be a function from one point to its outputs.")
    if stop is not None and not callable(stop):
        raise TypeError("`stop` must be a function that returns whether to stop.")

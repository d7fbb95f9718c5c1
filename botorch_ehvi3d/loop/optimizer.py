"""The optimisation loop."""

import os
import secrets
import warnings
from concurrent.futures import Executor
from pathlib import Path
from typing import Self

import torch
from botorch.exceptions import BotorchWarning
from torch import Tensor
from tqdm.auto import tqdm

from botorch_ehvi3d._inputs import ArrayLike, Maximize, as_bounds, as_count, as_rows
from botorch_ehvi3d.acquisition.outcomes import Constraints
from botorch_ehvi3d.geometry.fronts import is_nondominated
from botorch_ehvi3d.loop import checkpoint as checkpoints
from botorch_ehvi3d.loop.evaluation import Evaluator, Function
from botorch_ehvi3d.loop.history import History, Trial
from botorch_ehvi3d.loop.modelling import ModelFactory
from botorch_ehvi3d.loop.proposal import propose
from botorch_ehvi3d.loop.settings import Settings

# A run gives up if its first so many evaluations, and `num_initial`, all fail.
_PATIENCE = 10


class Optimizer:
    """Multi-objective Bayesian optimisation over a box, by ask and tell or by `run`.

    Example:
        >>> optimizer = Optimizer([[0, 0], [1, 1]], num_objectives=2, seed=0)
        >>> X = optimizer.ask(4)
        >>> optimizer.tell(X, [simulate(x) for x in X])
        >>> optimizer.run(simulate, budget=40, q=4).pareto_Y
    """

    def __init__(
        self,
        bounds: ArrayLike,
        num_objectives: int,
        *,
        strategy: str = "auto",
        maximize: Maximize = True,
        ref_point: ArrayLike | None = None,
        seed: int | None = None,
        num_initial: int | None = None,
        constraints: Constraints | None = None,
        noisy: bool = False,
        objective_bounds: ArrayLike | None = None,
        surrogate_search: str = "vaea",
        model_factory: ModelFactory | None = None,
    ) -> None:
        """
        Args:
            bounds: `2 x d` lower and upper limits. Returned tensors take their dtype
                and device; the work is done in float64 on the CPU.
            num_objectives: `m`, the number of objectives.
            strategy: `"ehvi"` maximises the exact criterion point by point, `"aehvi"`
                is AEHVIEGO, and `"auto"` chooses by `m` and the batch size.
            maximize: Whether larger is better, for all objectives or for each.
            ref_point: The worst value of interest for each objective. By default it
                follows the predicted front.
            seed: Makes the proposals repeatable.
            num_initial: The size of the Latin hypercube start, `2 (d + 1)` by default.
                Results that are told beforehand count toward it.
            constraints: `{output index: (lower, upper)}` for further outputs, which
                follow the objectives and so are numbered from `m`.
            noisy: Whether repeating an evaluation gives different values.
            objective_bounds: `2 x m` known limits of the objectives, as for `TEHVI`.
            surrogate_search: `"vaea"` or `"hype"`, to find the predicted front.
            model_factory: Maps `X` (`n x d`) and `Y` (`n x o`), in the user's units
                and signs, to a fitted BoTorch model. By default that of `fit_gp`.
        """
        bounds = as_bounds(bounds, "bounds")
        if model_factory is not None and not callable(model_factory):
            raise TypeError(
                "`model_factory` must be a function `(X, Y) -> fitted model`."
            )
        settings = Settings.checked(
            bounds,
            num_objectives,
            strategy=strategy,
            maximize=maximize,
            ref_point=ref_point,
            seed=secrets.randbits(32) if seed is None else seed,
            num_initial=num_initial,
            constraints=constraints,
            noisy=noisy,
            objective_bounds=objective_bounds,
            surrogate_search=surrogate_search,
            custom_model=model_factory is not None,
        )
        self._history = History(settings)
        self._like = bounds.new_empty(0)
        self._factory = model_factory
        self._any_seed = seed is None

    @property
    def X(self) -> Tensor:
        """The `n x d` points that were evaluated successfully."""
        return self._inputs(self._history.succeeded)

    @property
    def Y(self) -> Tensor:
        """Their `n x o` outputs: the objectives, then the constrained outputs."""
        return self._history.outputs(self._history.succeeded).to(self._like)

    @property
    def pareto_X(self) -> Tensor:
        """The feasible points whose observed objectives no other dominates."""
        return self.X[self._pareto_rows()]

    @property
    def pareto_Y(self) -> Tensor:
        """The objectives of `pareto_X`, `k x m`."""
        return self.Y[self._pareto_rows(), : self._history.settings.num_objectives]

    @property
    def X_pending(self) -> Tensor:
        """The points that were asked for and not yet told."""
        return self._inputs(self._history.pending)

    @property
    def X_failed(self) -> Tensor:
        """The points whose evaluation failed."""
        return self._inputs(self._history.failed)

    @property
    def errors(self) -> list[str]:
        """Why each row of `X_failed` failed."""
        return [str(trial.error) for trial in self._history.failed]

    def ask(self, q: int = 1) -> Tensor:
        """Propose `q x d` new points, which stay pending until they are told."""
        X = propose(self._history, as_count(q, "q"), self._factory).to(self._like)
        self._history.trials += map(Trial, X.tolist())
        return X

    def tell(self, X: ArrayLike, Y: ArrayLike) -> None:
        """Record `n x o` outputs at `n x d` points, asked for or not, in any order.

        A row of `Y` with NaN or infinity marks its point as failed. A point within
        0.1% of each range of a pending one answers that one.
        """
        settings = self._history.settings
        X = as_rows(X, "X", settings.box.shape[1])
        Y = as_rows(Y, "Y", settings.num_outputs, finite=False)
        if len(X) != len(Y):
            raise ValueError(
                f"`X` has {len(X)} rows and `Y` has {len(Y)}. Pass one row of outputs "
                "per point."
            )
        self._history.record(X.cpu().double(), Y)

    def run(
        self,
        f: Function,
        budget: int,
        q: int = 1,
        executor: Executor | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool = True,
    ) -> Self:
        """Evaluate batches, pending points first, until `budget` is spent.

        An evaluation that raises or returns NaN is recorded in `X_failed` and the run
        goes on. If nothing succeeds, the run stops with the first failure's cause.

        Args:
            f: Maps one point, a tensor of `d` values, to its outputs.
            budget: The total number of evaluations, earlier and failed ones included.
            q: Points per batch.
            executor: Evaluates each batch in parallel. It is not shut down.
            checkpoint: A file that is rewritten after every result. If it exists, the
                run resumes from it.
            progress: Whether to show a progress bar.

        Returns:
            This optimiser.
        """
        budget, q = as_count(budget, "budget", minimum=0), as_count(q, "q")
        if not callable(f):
            raise TypeError("`f` must be a function from one point to its outputs.")
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                f"`executor` is a {type(executor).__name__}. Pass a "
                "`concurrent.futures.Executor`; for Dask, `client.get_executor()`."
            )
        path = None if checkpoint is None else Path(checkpoint).expanduser()
        if path is not None:
            self._history = checkpoints.furthest(
                self._history, path, any_seed=self._any_seed
            )
        history = self._history
        evaluator = Evaluator(f, self._like, history, executor, path)
        evaluator.save()
        spent = len(history.trials) - len(history.pending)
        patience = max(_PATIENCE, history.settings.num_initial)
        tried: list[Trial] = []
        with tqdm(
            total=budget, initial=min(spent, budget), unit="eval", disable=not progress
        ) as bar:
            while (left := budget - spent - len(tried)) > 0:
                if not history.pending:
                    self.ask(min(q, left))
                    evaluator.save()
                batch = history.pending[:left]
                evaluator.evaluate(batch, bar.update)
                tried += batch
                bar.set_postfix(
                    front=len(self._pareto_rows()), failed=len(history.failed)
                )
                if len(tried) >= patience and all(trial.error for trial in tried):
                    break
        self._report_failures(tried, patience, evaluator.first_error)
        return self

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a checkpoint, atomically.

        A file that is not an earlier state of this optimisation is replaced only with
        `overwrite=True`.
        """
        write = checkpoints.write if overwrite else checkpoints.write_if_ahead
        write(self._history, Path(path).expanduser())

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, model_factory: ModelFactory | None = None
    ) -> Self:
        """Restore an optimiser, on the CPU, that proposes what the saved one would.

        A checkpoint holds no code, so a `model_factory` must be passed again.
        """
        history = checkpoints.read(Path(path).expanduser())
        settings = history.settings
        if settings.custom_model != (model_factory is not None):
            raise ValueError(
                f"The checkpoint {path} was saved "
                f"{'with' if settings.custom_model else 'without'} a `model_factory`. "
                "Pass `load` the same."
            )
        dtype = torch.float32 if settings.dtype == "float32" else torch.float64
        optimizer = cls(
            settings.box.to(dtype),
            settings.num_objectives,
            seed=settings.seed,
            model_factory=model_factory,
        )
        optimizer._history = history
        return optimizer

    def _inputs(self, trials: list[Trial]) -> Tensor:
        return self._history.inputs(trials).to(self._like)

    def _pareto_rows(self) -> Tensor:
        outcomes = self._history.settings.outcomes
        Y = self._history.outputs(self._history.succeeded)
        rows = outcomes.is_feasible(Y).nonzero().flatten()
        return rows[is_nondominated(outcomes.objectives(Y[rows]))]

    def _report_failures(
        self, tried: list[Trial], patience: int, cause: BaseException | None
    ) -> None:
        errors = [trial.error for trial in tried if trial.error]
        if not errors:
            return
        if len(errors) == len(tried) and (len(tried) >= patience or not len(self.X)):
            raise RuntimeError(
                f"All {len(tried)} evaluations of `f` failed. The first: {errors[0]}"
            ) from cause
        warnings.warn(
            f"{len(errors)} of {len(tried)} evaluations failed; see `X_failed` and "
            f"`errors`. The first: {errors[0]}",
            BotorchWarning,
            stacklevel=3,
        )

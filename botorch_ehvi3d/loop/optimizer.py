"""The optimisation loop."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from botorch_ehvi3d._devices import methods_on_cpu
from botorch_ehvi3d._inputs import ArrayLike, Maximize, as_bounds
from botorch_ehvi3d.loop.engine import Engine, check_functions
from botorch_ehvi3d.loop.proposal.modelling import ModelFactory
from botorch_ehvi3d.loop.report import results
from botorch_ehvi3d.loop.report.slips import warn_of_slips, warn_of_stale_points
from botorch_ehvi3d.loop.running.outputs import Call, Function
from botorch_ehvi3d.loop.state import checkpoint as checkpoints
from botorch_ehvi3d.loop.state.history import History
from botorch_ehvi3d.loop.state.trial import Trial
from botorch_ehvi3d.problem.array_arguments import (
    Levels,
    from_arrays,
    with_fixed_features,
)
from botorch_ehvi3d.problem.polytope import LinearConstraints
from botorch_ehvi3d.problem.settings import Settings
from botorch_ehvi3d.problem.tables import (
    read_table,
    read_variances,
    split_names,
    warn_if_misaligned,
)
from botorch_ehvi3d.scoring.arguments import Constraints, TargetValues

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@methods_on_cpu
class Optimizer:
    """Multi-objective Bayesian optimisation, by ask and tell or by `run`.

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
        discrete_dims: Levels | None = None,
        cat_dims: Levels | None = None,
        log_dims: Iterable[int] | None = None,
        inequality_constraints: LinearConstraints | None = None,
        equality_constraints: LinearConstraints | None = None,
        targets: TargetValues | None = None,
        outliers: str = "auto",
    ) -> None:
        """
        Args:
            bounds: `2 x d` lower and upper limits; equal ones fix an input. Returned
                tensors take their dtype and device; the work is in float64 on the CPU.
            num_objectives: `m`, the number of objectives.
            strategy: `"ehvi"` maximises the exact criterion point by point, `"aehvi"`
                is AEHVIEGO, and `"auto"` chooses by `m` and the batch size.
            maximize: Whether larger is better, for all objectives or for each.
            ref_point: The worst value of interest for each objective. By default it
                follows the predicted front.
            seed: Makes the proposals repeatable.
            num_initial: The size of the Latin hypercube start; by default
                `2 (d + 1)`, or 10 from ten inputs on. Results that are told
                beforehand count toward it.
            constraints: `{output index: (lower, upper)}` for further outputs, which
                follow the objectives and so are numbered from `m`.
            noisy: Whether repeating an evaluation gives different values.
            objective_bounds: `2 x m` values at which the objectives end.
            surrogate_search: `"vaea"` or `"hype"`, to find the predicted front.
            model_factory: Maps `X` (`n x d`) and `Y` (`n x o`), in the user's units
                and signs, to a fitted BoTorch model. By default that of `fit_gp`.
            discrete_dims: `{column: values}` for integer and stepped inputs.
            cat_dims: `{column: values}` for inputs whose values have no order.
            log_dims: The columns to search and model on a log scale.
            inequality_constraints: `(indices, coefficients, rhs)` tuples, each for
                `sum(x[indices] * coefficients) >= rhs`, as in `optimize_acqf`.
            equality_constraints: The same, with the sum equal to `rhs`.
            targets: `{objective index: value or (low, high)}` for objectives that
                should hit it. Their entries of `ref_point` are distances from it.
            outliers: `"keep"` takes no result for a glitch or a penalty.
        """
        names = split_names(bounds)[0]
        bounds = as_bounds(bounds, "bounds", strict=False)
        if model_factory is not None and not callable(model_factory):
            raise TypeError(
                "`model_factory` must be a function `(X, Y) -> fitted model`."
            )
        problem = from_arrays(
            bounds,
            num_objectives,
            maximize=maximize,
            ref_point=ref_point,
            constraints=constraints,
            noisy=noisy,
            objective_bounds=objective_bounds,
            discrete_dims=discrete_dims,
            cat_dims=cat_dims,
            log_dims=log_dims,
            inequality_constraints=inequality_constraints,
            equality_constraints=equality_constraints,
            targets=targets,
            outliers=outliers,
        )
        settings = Settings.checked(
            problem,
            seed,
            num_initial,
            strategy=strategy,
            surrogate_search=surrogate_search,
            custom_model=model_factory is not None,
            dtype=str(bounds.dtype).removeprefix("torch."),
        )
        if problem.space.is_empty():
            raise ValueError(
                "The search space is empty: no point within `bounds` and the allowed "
                "values meets `inequality_constraints` and `equality_constraints`. "
                "Loosen them; an inequality means that the sum is at least its rhs."
            )
        self._engine = Engine(
            History(problem, settings, input_names=names), model_factory
        )
        self._like = bounds.new_empty(0)
        self._has_warned_of_stale_points = False

    def __repr__(self) -> str:
        problem = self._history.problem
        counts = Counter(trial.status for trial in self._history.trials)
        tally = ", ".join(f"{count} {status}" for status, count in counts.items())
        return (
            f"Optimizer({problem.space.d} inputs, {problem.num_objectives} "
            f"objectives, {problem.num_outputs - problem.num_objectives} constraints: "
            f"{tally or 'no trials'}; {len(self._pareto_rows())} on the front)"
        )

    @property
    def X(self) -> Tensor:
        """The `n x d` points that were evaluated successfully."""
        return self._inputs(self._history.succeeded)

    @property
    def Y(self) -> Tensor:
        """Their `n x o` objectives and constrained outputs; NaN if not measured."""
        return self._history.outputs(self._history.succeeded).to(self._like)

    @property
    def pareto_X(self) -> Tensor:
        """The feasible points whose observed objectives no other dominates."""
        return self.X[self._pareto_rows()]

    @property
    def pareto_Y(self) -> Tensor:
        """The objectives of `pareto_X`, `k x m`."""
        return self.Y[self._pareto_rows(), : self._history.problem.num_objectives]

    @property
    def predicted_pareto_X(self) -> Tensor:
        """`pareto_X` by posterior means, which noise does not flatter."""
        return self.X[self._engine.predicted_front()[0]]

    @property
    def predicted_pareto_Y(self) -> Tensor:
        """The posterior means of the objectives at `predicted_pareto_X`."""
        return self._engine.predicted_front()[1].to(self._like)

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

    def ask(
        self,
        q: int = 1,
        *,
        fixed_features: Mapping[int, float] | None = None,
        candidates: ArrayLike | None = None,
    ) -> Tensor:
        """Propose `q x d` new points, which stay pending until they are told.

        Args:
            fixed_features: `{column: value}` for inputs that are given this time.
            candidates: `n x d` points to choose among. Rows outside the search space
                are passed over.
        """
        history = self._history
        space = with_fixed_features(history.problem.space, fixed_features)
        pool, names = None, history.input_names
        if candidates is not None:
            pool, names = read_table(candidates, "candidates", space.d, names)
        X = self._inputs(self._engine.ask(q, space, pool))
        history.input_names = names
        return X

    def tell(
        self,
        X: ArrayLike,
        Y: ArrayLike,
        *,
        asked: ArrayLike | None = None,
        partial: bool = False,
        Y_var: ArrayLike | None = None,
    ) -> None:
        """Record `n x o` outputs at `n x d` points, asked for or not, in any order.

        A row of `Y` with NaN or infinity marks its point as failed. Once a table has
        given names, later ones are matched by name.

        Args:
            asked: The pending points that these results answer. By default a point
                within 0.1% of each range of a pending one answers that one.
            partial: Whether NaN means "not measured". The row's other values then
                inform the model, but it stays out of the front.
            Y_var: The known variances of the noise in `Y`: `n x o`, one per output, or
                one. Where one is NaN or none is told, the noise is inferred.
        """
        history, problem = self._history, self._history.problem
        points, input_names = read_table(X, "X", problem.space.d, history.input_names)
        values, output_names = read_table(
            Y, "Y", problem.num_outputs, history.output_names, finite=False
        )
        if len(points) != len(values):
            raise ValueError(
                f"`X` has {len(points)} rows and `Y` has {len(values)}. Pass one row "
                "of outputs per point."
            )
        problem.space.check(points, "X")
        variances = (
            None if Y_var is None else read_variances(Y_var, values, output_names)
        )
        answered = None if asked is None else self._as_points(asked, "asked")
        with self._engine.changing() as history:
            num_pending, has_stale_points = (
                len(history.pending),
                history.has_stale_points,
            )
            history.record(points, values, answered, partial, variances)
            history.input_names, history.output_names = input_names, output_names
        warn_if_misaligned(X, Y)
        warn_of_slips(problem.space, points, values, partial)
        is_unasked = asked is None and num_pending - len(history.pending) < len(points)
        if is_unasked and has_stale_points and not self._has_warned_of_stale_points:
            self._has_warned_of_stale_points = True
            warn_of_stale_points(len(history.pending))

    def withdraw(self, X: ArrayLike) -> None:
        """Forget pending points that will not be evaluated."""
        with self._engine.changing() as history:
            history.withdraw(self._as_points(X, "X"), "X")

    def forget(self, X: ArrayLike) -> None:
        """Remove every trial at these points, such as a mistyped result."""
        with self._engine.changing() as history:
            history.forget(self._as_points(X, "X"))

    def hypervolume(self, ref_point: ArrayLike | None = None) -> float:
        """That of `pareto_Y`; past six objectives, an estimate.

        Args:
            ref_point: By default the optimiser's. If it has none, a point a tenth of
                their range past the worst of the first `num_initial` feasible results.
        """
        return self._engine.hypervolume(ref_point)

    def predict(self, X: ArrayLike) -> tuple[Tensor, Tensor]:
        """The mean and std, `n x o`, of the noise-free outputs at `n x d` points."""
        found = self._engine.predict(self._as_points(X, "X"))
        return found.mean.to(self._like), found.std.to(self._like)

    def to_dataframe(self) -> "DataFrame":
        """Each trial's inputs and outputs, and notes on it.

        The notes are `status`, `feasible`, `pareto`, `error` and `in_space`. One whose
        name an input or output has taken gets an underscore at its end.
        """
        return results.to_dataframe(self._history)

    def plot(self) -> "Figure":
        """Draw the front and the hypervolume curve on a new pyplot figure."""
        return self._engine.plot()

    def run(
        self,
        f: Function,
        budget: int,
        q: int = 1,
        executor: Executor | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool = True,
        *,
        asynchronous: bool = False,
        stop: Callable[[Self], object] | None = None,
    ) -> Self:
        """Evaluate batches, pending points first, until `budget` is spent.

        An evaluation that raises or returns NaN is recorded in `X_failed` and the run
        goes on. If nothing succeeds, the run stops with the first failure's cause.

        Args:
            f: Maps one point, a tensor of `d` values, to a sequence or mapping.
            budget: The total number of evaluations, earlier and failed ones included.
            q: Points per batch.
            executor: Evaluates each batch in parallel. It is not shut down.
            checkpoint: A file that is rewritten after every result. If it exists, the
                run resumes from it.
            progress: Whether to show a progress bar.
            asynchronous: Whether to keep `q` evaluations in flight on the `executor`,
                proposing a new point as each ends.
            stop: Called with this optimiser before new evaluations start. Once it
                returns true none does, and the run ends with those in flight.

        Returns:
            This optimiser.
        """
        check_functions(f, stop)
        like, num_outputs = self._like, self._history.problem.num_outputs
        self._engine.run(
            Call(f, like.dtype, like.device, num_outputs),
            self.ask,
            budget,
            q,
            executor,
            checkpoint,
            progress,
            asynchronous,
            lambda: stop is not None and stop(self),
        )
        return self

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a checkpoint, atomically.

        A file that is not an earlier state of this optimisation is replaced only with
        `overwrite=True`. The refusal names a file that holds what that one lacks.
        """
        self._engine.save(path, overwrite)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, model_factory: ModelFactory | None = None
    ) -> Self:
        """Restore an optimiser, on the CPU, that proposes what the saved one would.

        A checkpoint holds no code, so a `model_factory` must be passed again.
        """
        history = checkpoints.read(Path(path).expanduser())
        settings = history.settings
        if history.problem.is_campaign:
            raise ValueError(f"{path} holds a campaign. Open it with `Campaign.load`.")
        if settings.custom_model != (model_factory is not None):
            raise ValueError(
                f"The checkpoint {path} was saved "
                f"{'with' if settings.custom_model else 'without'} a `model_factory`. "
                "Pass `load` the same."
            )
        dtype = torch.float32 if settings.dtype == "float32" else torch.float64
        optimizer = cls(
            history.problem.space.box.to(dtype),
            history.problem.num_objectives,
            seed=settings.seed,
            model_factory=model_factory,
        )
        optimizer._engine.history = history
        return optimizer

    @property
    def _history(self) -> History:
        return self._engine.history

    def _inputs(self, trials: list[Trial]) -> Tensor:
        return self._history.inputs(trials).to(self._like)

    def _as_points(self, X: ArrayLike, name: str) -> Tensor:
        space = self._history.problem.space
        points, _ = read_table(X, name, space.d, self._history.input_names)
        space.check(points, name)
        return points

    def _pareto_rows(self) -> Tensor:
        history = self._history
        return results.pareto_rows(history.problem, history.outputs(history.succeeded))

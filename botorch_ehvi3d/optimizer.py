"""The optimisation loop."""

import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from botorch_ehvi3d._devices import methods_on_cpu
from botorch_ehvi3d._inputs import (
    ArrayLike,
    Maximize,
    as_bounds,
    as_flags,
    as_rows,
    as_table,
    labelled,
    names_of,
    paired,
)
from botorch_ehvi3d._threads import no_garbage_collection
from botorch_ehvi3d.criteria.arguments import Constraints, TargetValues
from botorch_ehvi3d.engine import Engine, check_functions
from botorch_ehvi3d.model.fitting import ModelFactory
from botorch_ehvi3d.model.variances import as_variances
from botorch_ehvi3d.problem.array_arguments import (
    Dims,
    from_arrays,
    with_fixed_features,
)
from botorch_ehvi3d.problem.polytope import LinearConstraints
from botorch_ehvi3d.problem.settings import Settings
from botorch_ehvi3d.report import results, slips
from botorch_ehvi3d.run.outputs import Function, TensorCall
from botorch_ehvi3d.tables.arrays import Array, is_table_or_file
from botorch_ehvi3d.trials import checkpoint as checkpoints
from botorch_ehvi3d.trials import tensors
from botorch_ehvi3d.trials.history import History
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.trial import Trial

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

    _has_warned_of_stale_points: bool = False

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
        noisy: bool | None = None,
        objective_bounds: ArrayLike | None = None,
        surrogate_search: str = "vaea",
        model_factory: ModelFactory | None = None,
        discrete_dims: Dims | None = None,
        cat_dims: Dims | None = None,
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
            noisy: Whether repeating an evaluation gives different values. By default
                that is inferred for each output. Only `True` lets a point be repeated.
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
        bounds = as_table(bounds, "bounds")
        input_names = names_of(bounds)
        bounds = as_bounds(bounds, "bounds", strict=False)
        if model_factory is not None and not callable(model_factory):
            raise TypeError(
                "`model_factory` must be a function `(X, Y) -> fitted model`."
            )
        objective_names = names_of(
            as_table(maximize, "maximize"),
            as_table(ref_point, "ref_point"),
            as_table(objective_bounds, "objective_bounds"),
        )
        problem = from_arrays(
            bounds,
            num_objectives,
            maximize=as_flags(maximize, objective_names),
            ref_point=as_table(ref_point, "ref_point", objective_names),
            constraints=constraints,
            noisy=noisy,
            objective_bounds=as_table(
                objective_bounds, "objective_bounds", objective_names
            ),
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
        history = History(TrialTable(problem), settings)
        history.input_names = list(input_names)
        history.objective_names = list(objective_names)
        self._attach(history, model_factory, bounds.new_empty(0))

    def __repr__(self) -> str:
        problem = self._history.problem
        return (
            f"Optimizer({problem.space.d} inputs, {problem.num_objectives} "
            f"objectives, {problem.num_outputs - problem.num_objectives} constraints: "
            f"{self._engine.tally()}; {len(self._pareto_rows())} on the front)"
        )

    @property
    def X(self) -> Tensor:
        """The `n x d` points that were evaluated successfully."""
        return self._inputs(self._history.trials.succeeded)

    @property
    def Y(self) -> Tensor:
        """Their `n x o` objectives and constrained outputs; NaN if not measured."""
        return self._history.trials.outputs(self._history.trials.succeeded).to(
            self._like
        )

    @property
    def pareto_X(self) -> Tensor:
        """The feasible points whose observed objectives no other dominates."""
        with self._engine.lock:
            return self.X[self._pareto_rows()]

    @property
    def pareto_Y(self) -> Tensor:
        """The objectives of `pareto_X`, `k x m`."""
        with self._engine.lock:
            return self.Y[self._pareto_rows(), : self._history.problem.num_objectives]

    @property
    def predicted_pareto_X(self) -> Tensor:
        """`pareto_X` by posterior means, which noise does not flatter."""
        with self._engine.lock:
            rows, _ = self._engine.predicted_front()
            return self.X[rows]

    @property
    def predicted_pareto_Y(self) -> Tensor:
        """The posterior means of the objectives at `predicted_pareto_X`."""
        return self._engine.predicted_front()[1].to(self._like)

    @property
    def X_pending(self) -> Tensor:
        """The points that were asked for and not yet told."""
        return self._inputs(self._history.trials.pending)

    @property
    def X_failed(self) -> Tensor:
        """The points whose evaluation failed."""
        return self._inputs(self._history.trials.failed)

    @property
    def errors(self) -> list[str]:
        """Why each row of `X_failed` failed."""
        table = self._history.trials
        return [str(table.error(trial)) for trial in table.failed]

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
        table = self._read_inputs(candidates, "candidates")
        pool = None if table is None else _as_matrix(table, "candidates", space.d)
        X = self._inputs(self._engine.ask(q, space, pool))
        history.input_names = history.input_names or list(names_of(table))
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
        given names, later ones are matched by name, and rows by their labels.

        Args:
            asked: The pending points that these results answer. By default a point
                within 0.1% of each range of a pending one answers that one.
            partial: Whether NaN means "not measured". The row's other values then
                inform the model, and a later row at that point may complete it.
            Y_var: The known variances of the noise in `Y`: `n x o`, one per output, or
                one. Where one is NaN or none is told, the noise is inferred.
        """
        history = self._history
        problem = history.problem
        answered = None if asked is None else self._as_points(asked, "asked")
        with no_garbage_collection(), self._engine.changing() as draft:
            X = self._read_inputs(X, "X")
            names = tensors.Names.of(history)
            if is_table_or_file(Y):
                Y, names = tensors.read_outputs(Y, "Y", names, problem.num_outputs)
            Y = paired(Y, X, "`X` and `Y`")
            points = self._as_points(X, "X")
            values = _as_matrix(Y, "Y", problem.num_outputs, finite=False)
            if len(points) != len(values):
                raise ValueError(
                    f"`X` has {len(points)} rows and `Y` has {len(values)}. Pass one "
                    "row of outputs per point."
                )
            if Y_var is not None:
                Y_var = as_variances(Y_var, values, names.outputs, labelled(Y, X))
            rows = tensors.as_rows(points, values, partial, Y_var)
            before = history.trials
            tensors.tell_rows(draft, rows, answered)
            draft.units = {**names.units, **(X.units if isinstance(X, Array) else {})}
            history.input_names = history.input_names or list(names_of(X))
            history.output_names = list(names.outputs)
        slips.warn_of_tensors(problem.space, points, values, partial)
        if asked is None and not self._has_warned_of_stale_points:
            self._has_warned_of_stale_points = slips.warn_of_stale_points(draft, before)

    def withdraw(self, X: ArrayLike) -> None:
        """Forget pending points that will not be evaluated."""
        with self._engine.changing() as draft:
            for trial in tensors.pending_at(draft, self._as_points(X, "X"), "X"):
                draft.forget(trial)

    def forget(self, X: ArrayLike) -> None:
        """Remove every trial at these points, such as a mistyped result."""
        with self._engine.changing() as draft:
            for trial in tensors.trials_at(draft, self._as_points(X, "X")):
                draft.forget(trial)

    def hypervolume(self, ref_point: ArrayLike | None = None) -> float:
        """That of `pareto_Y`; past six objectives, an estimate.

        Args:
            ref_point: By default the optimiser's. If it has none, a point a tenth of
                their range past the worst of the first `num_initial` feasible results.
        """
        return self._engine.hypervolume(ref_point)

    def predict(self, X: ArrayLike) -> tuple[Tensor, Tensor]:
        """The mean and std, `n x o`, of the noise-free outputs at `n x d` points."""
        mean, std = self._engine.moments(self._as_points(X, "X"))
        return mean.to(self._like), std.to(self._like)

    def to_dataframe(self) -> "DataFrame":
        """Each trial's inputs and outputs, and notes on it.

        The notes are `status`, `feasible`, `pareto`, `error` and `in_space`. One whose
        name an input or output has taken gets an underscore at its end.
        """
        return results.to_dataframe(self._history)

    def plot(self) -> "Figure":
        """Draw the front and the hypervolume curve on a new pyplot figure."""
        return self._engine.plot(None)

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
        like = self._like
        num_outputs = self._history.problem.num_outputs
        self._engine.run(
            TensorCall(f, like.dtype, like.device, num_outputs),
            lambda count, _: self.ask(count),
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
        history = checkpoints.read(Path(path).expanduser(), "Optimizer")
        settings = history.settings
        if settings.custom_model != (model_factory is not None):
            raise ValueError(
                f"The checkpoint {path} was saved "
                f"{'with' if settings.custom_model else 'without'} a `model_factory`. "
                "Pass `load` the same."
            )
        dtype = torch.float32 if settings.dtype == "float32" else torch.float64
        optimizer = cls.__new__(cls)
        optimizer._attach(history, model_factory, torch.empty(0, dtype=dtype))
        return optimizer

    def _attach(
        self, history: History, factory: ModelFactory | None, like: Tensor
    ) -> None:
        self._engine = Engine(history, factory)
        self._like = like

    @property
    def _history(self) -> History:
        return self._engine.history

    def _inputs(self, trials: list[Trial]) -> Tensor:
        return self._history.trials.inputs(trials).to(self._like)

    def _read_inputs(self, X: ArrayLike, name: str) -> ArrayLike:
        """A table with its columns in the inputs' order; all else as it is."""
        if not is_table_or_file(X):
            return X
        history = self._history
        d = history.problem.space.d
        return tensors.read_columns(
            X, name, history.input_names, "x", d, history.trials.units
        )

    def _as_points(self, X: ArrayLike, name: str) -> Tensor:
        space = self._history.problem.space
        points = _as_matrix(self._read_inputs(X, name), name, space.d)
        space.check(points, name)
        return points

    def _pareto_rows(self) -> Tensor:
        return results.front_rows(self._history, self._history.trials.succeeded)


def _as_matrix(value: ArrayLike, name: str, width: int, finite: bool = True) -> Tensor:
    return as_rows(value, name, width, finite=finite).cpu().double()

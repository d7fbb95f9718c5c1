"""The optimisation loop, by name and in tables."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch

from botorch_ehvi3d._devices import methods_on_cpu
from botorch_ehvi3d.loop.engine import Engine, PathLike, check_functions
from botorch_ehvi3d.loop.problem.definition import (
    check_space,
    define,
    read_ref_point,
    revised_arguments,
)
from botorch_ehvi3d.loop.problem.named_tables import NamedTable
from botorch_ehvi3d.loop.problem.parameters import Parameter
from botorch_ehvi3d.loop.problem.problem import Problem
from botorch_ehvi3d.loop.problem.settings import Settings
from botorch_ehvi3d.loop.problem.space import SearchSpace
from botorch_ehvi3d.loop.report import named_results, results
from botorch_ehvi3d.loop.report.diagnosis import Diagnosis
from botorch_ehvi3d.loop.report.slips import warn_of_told_trials
from botorch_ehvi3d.loop.running.outputs import NamedCall
from botorch_ehvi3d.loop.state import checkpoint, origins
from botorch_ehvi3d.loop.state.history import History
from botorch_ehvi3d.loop.state.lineage import includes
from botorch_ehvi3d.loop.state.trial_tables import enter

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@methods_on_cpu
class Campaign:
    """An experiment with several objectives: its definition, and a table of trials.

    Wherever a table is taken, a dict, a list of dicts or a file's path will do too.

    Example:
        >>> campaign = Campaign(
        ...     inputs={"heat": Real(50, 150, step=5), "base": Choice(["KOH", "NaOH"])},
        ...     objectives={"yield": "max", "cost": "min"},
        ... )
        >>> batch = campaign.ask(6)
        >>> campaign.tell(batch.assign(**{"yield": yields, "cost": costs}))
    """

    def __init__(
        self,
        inputs: Mapping[str, Parameter],
        objectives: Mapping[str, str | float | tuple[float, float]],
        constraints: Iterable[str] | None = None,
        *,
        trials: Any = None,
        noisy: bool = False,
        ref_point: Mapping[str, float] | None = None,
        seed: int | None = None,
        num_initial: int | None = None,
        output_bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        outliers: str = "auto",
        key: str | None = None,
    ) -> None:
        """
        Args:
            inputs: A `Real`, an `Integer` or a `Choice` for each name.
            objectives: For each name `"max"`, `"min"`, or a target: a number or
                `(low, high)`.
            constraints: Texts such as `"a + b <= 1"`, `"a * b <= 32"` or
                `"count(a, b, c) <= 2"`. A name that is no input is a measured output,
                as in `"odour <= 2"`.
            trials: A table of earlier trials, as for `tell`.
            noisy: Whether repeating a trial gives different values.
            ref_point: The worst value of interest for some or all objectives; for a
                target, the largest distance.
            seed: Makes the proposals repeatable.
            num_initial: The size of the space-filling start, as for `Optimizer`.
            output_bounds: `{name: (low, high)}` for outputs that physically end there,
                with `None` where one does not. No end of theirs is inferred.
            outliers: `"keep"` takes no result for a glitch or a penalty.
            key: The column of your own identifiers. A known one replaces its trial.
        """
        build = partial(
            define,
            inputs,
            objectives,
            noisy=noisy,
            ref_point=ref_point,
            output_bounds=output_bounds,
            outliers=outliers,
            key=key,
        )
        problem = build(constraints)
        table = None if trials is None else NamedTable(trials, "trials", problem)
        is_inherited = table is not None and "trial" in table and "status" in table
        # In another campaign's table an unknown category was dropped, not mistyped.
        if table is not None and is_inherited:
            retired = {name: table.unknown_categories(name) for name in inputs}
            problem = table.problem = build(problem.texts, retired=retired)
        check_space(problem)
        history = History(problem, Settings.checked(problem, seed, num_initial))
        history.input_names, history.output_names = list(inputs), list(problem.outputs)
        if table is not None:
            origins.reserve_numbers(history, table)
            told = enter(history, table)
            origins.inherit(history, table)
            if not is_inherited:
                warn_of_told_trials(history, told)
        self._engine = Engine(history)

    def __repr__(self) -> str:
        counts = Counter(trial.status for trial in self._history.trials)
        tally = ", ".join(f"{count} {status}" for status, count in counts.items())
        inputs, objectives = self._problem.inputs, self._problem.objectives
        sizes = f"{len(inputs)} inputs, {len(objectives)} objectives"
        return f"Campaign({sizes}: {tally or 'no trials'})"

    @property
    def trials(self) -> "DataFrame":
        """A copy of all trials: `trial`, inputs, outputs, and notes on each.

        The notes are `status`, `feasible`, `pareto`, `error`, `in_space`, the
        `hypervolume` up to that row, and a `stamp` that says where the row came from.
        """
        with self._engine.lock:
            return named_results.trials_table(self._history)

    @property
    def ref_point(self) -> dict[str, float] | None:
        """That of `hypervolume`; `None` until one is given or a result is feasible."""
        if (point := results.fixed_reference_point(self._history)) is None:
            return None
        values = point * self._history.problem.outcomes.signs
        return dict(zip(self._problem.objectives, values.tolist(), strict=True))

    def ask(
        self,
        q: int = 1,
        *,
        shared: Iterable[str] | None = None,
        fixed: Mapping[str, Any] | None = None,
        candidates: Any = None,
    ) -> "DataFrame":
        """Propose `q` trials, which stay pending until their results are told.

        Args:
            shared: Inputs that have one value in the whole batch. It is chosen for the
                batch's expected gain.
            fixed: `{name: value}` for inputs that are given this time.
            candidates: A table of settings to choose among.
        """
        shared = () if shared is None else shared
        columns = self._columns(
            [shared] if isinstance(shared, str) else shared, "shared"
        )
        pool = None if candidates is None else self._points(candidates, "candidates")
        trials = self._engine.ask(q, self._space_with(fixed), pool, columns)
        return named_results.inputs_table(self._history, trials)

    def tell(self, table: Any) -> None:
        """Record results, of trials that were asked for or not.

        A row with a known `trial` or `key` replaces that trial, but for the values that
        the table has no column for. An empty cell is a value that is not measured yet,
        a `status` of `failed` is a failure, and `<output>_sem` holds standard errors.
        """
        rows = NamedTable(table, "table", self._problem)
        with self._engine.changing() as history:
            trials = enter(history, rows)
        warn_of_told_trials(history, trials)

    def forget(self, trials: int | Iterable[int]) -> None:
        """Remove the trials with these numbers, which are not used again."""
        by_number: dict[Any, Any] = {t.number: t for t in self._history.trials}
        numbers = list(trials) if isinstance(trials, Iterable) else [trials]
        # The entries of a mask would pass for the numbers 0 and 1.
        if strays := [
            x for x in numbers if np.asarray(x).dtype == bool or x not in by_number
        ]:
            raise ValueError(
                f"`trials` holds {strays[0]!r}. Pass numbers from the column `trial`."
            )
        with self._engine.changing() as history:
            history.replace({by_number[number]: None for number in numbers})

    def revise(self, **changes: Any) -> Self:
        """A new campaign with these of the constructor's arguments, and all trials.

        A column that is no longer used stays in `trials`. For a new input, pass the
        value that the old trials had: `trials=campaign.trials.assign(name=value)`.
        """
        with self._engine.lock:
            old, settings = self._history, self._history.settings
            start = None if settings.has_default_start else settings.num_initial
            own = {"seed": settings.seed, "num_initial": start, "trials": self.trials}
            campaign = type(self)(**own | revised_arguments(old.problem, changes))
            origins.carry_over(campaign._history, old)
            if "trials" in changes and not includes(campaign._history, old):
                # The table may be out of date, so the files must be checked again.
                campaign._history.revisions.clear()
        return campaign

    def run(
        self,
        f: Callable[[dict[str, Any]], Mapping[str, Any]],
        budget: int,
        q: int = 1,
        executor: Executor | None = None,
        checkpoint: PathLike | None = None,
        progress: bool = True,
        *,
        asynchronous: bool = False,
        stop: Callable[[Self], object] | None = None,
    ) -> Self:
        """As `Optimizer.run`, with an `f` that takes and returns a dict by name.

        `f` may return `<output>_sem`, and `None` for a value that it did not measure.
        """
        check_functions(f, stop)
        self._engine.run(
            NamedCall(f, self._problem),
            self._engine.ask,
            budget,
            q,
            executor,
            checkpoint,
            progress,
            asynchronous,
            lambda: stop is not None and stop(self),
        )
        return self

    def front(self) -> "DataFrame":
        """The rows of `trials` in today's space that no feasible one dominates."""
        with self._engine.lock:
            Y = results.counted_outputs(self._history, self._history.trials)
            return self.trials.iloc[results.pareto_rows(self._problem, Y).numpy()]

    def predict(self, table: Any) -> "DataFrame":
        """The inputs, with each noise-free output's mean and `<output>_std`.

        `<output>_low` and `<output>_high` are the 95% interval of the next measurement.
        """
        rows = NamedTable(table, "table", self._problem)
        X = torch.from_numpy(rows.points())
        frame = named_results.predictions_table(
            self._problem, X, self._engine.predict(X)
        )
        return frame.set_axis(rows.labels) if hasattr(table, "columns") else frame

    def hypervolume(self, ref_point: Mapping[str, float] | None = None) -> float:
        """That of `front`, from this `ref_point` or else from the campaign's.

        Unless one was given, the campaign's lies a tenth of their range past the worst
        of the first `num_initial` feasible results. Past six objectives the value is
        an estimate.
        """
        goals = self._problem.objectives
        worst = (self.ref_point or {}) | read_ref_point(ref_point, goals)
        is_whole = len(worst) == len(goals)
        return self._engine.hypervolume([worst[x] for x in goals]) if is_whole else 0.0

    def expected_gain(self) -> float:
        """The best next point's expected improvement, as a share of `hypervolume`.

        It is infinite during the start, while there is no hypervolume, and while an
        objective has had only one value.
        """
        return self._engine.expected_gain()

    def diagnose(self) -> Diagnosis:
        """How well each output is modelled, as a `table` and a `figure`."""
        return self._engine.diagnose()

    def plot(self) -> "Figure":
        """Draw the front and the hypervolume curve on a new pyplot figure."""
        return self._engine.plot()

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a checkpoint, atomically.

        A file with results that this campaign has never had is replaced only with
        `overwrite=True`. The refusal names a file that holds what that one lacks.
        """
        self._engine.save(path, overwrite)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Restore a campaign that proposes what the saved one would."""
        history = checkpoint.read(Path(path).expanduser())
        if not history.problem.is_campaign:
            raise ValueError(f"{path} has no campaign. Open it with `Optimizer.load`.")
        campaign = cls.__new__(cls)
        campaign._engine = Engine(history)
        return campaign

    @property
    def _history(self) -> History:
        return self._engine.history

    @property
    def _problem(self) -> Problem:
        return self._history.problem

    def _points(self, table: Any, argument: str) -> torch.Tensor:
        return torch.from_numpy(NamedTable(table, argument, self._problem).points())

    def _columns(self, names: Iterable[str], argument: str) -> list[int]:
        known, names = list(self._problem.inputs), list(names)
        if strays := [name for name in names if name not in known]:
            raise ValueError(f"`{argument}` names {strays[0]!r}. Use some of {known}.")
        return [known.index(name) for name in dict.fromkeys(names)]

    def _space_with(self, fixed: Mapping[str, Any] | None) -> SearchSpace:
        space = self._problem.space
        if fixed is None:
            return space
        if not isinstance(fixed, Mapping):
            raise TypeError(f"`fixed` is {fixed!r}. Pass {{name: value}}.")
        columns, values = self._columns(fixed, "fixed"), {}
        row = NamedTable([fixed], "fixed", self._problem)
        for j, name in zip(columns, fixed, strict=True):
            value = row.input_column(name).tolist()
            if len(value) != 1 or (allowed := space.allowed_value(j, value[0])) is None:
                parameter = self._problem.inputs[name].declared
                raise ValueError(
                    f"`fixed[{name!r}]` is {fixed[name]!r}. Pass a value of "
                    f"{parameter!r}."
                )
            values[j] = allowed
        if (space := space.fixing(values).settled()).is_empty():
            raise ValueError(
                f"With `fixed` {dict(fixed)}, no point meets the constraints "
                f"{list(self._problem.texts)}. Fix fewer inputs, or other "
                "values."
            )
        return space

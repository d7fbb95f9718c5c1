"""The optimisation loop, by name and in tables."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch

from botorch_ehvi3d._devices import methods_on_cpu
from botorch_ehvi3d._inputs import as_count
from botorch_ehvi3d.loop.engine import Engine, PathLike, check_functions
from botorch_ehvi3d.loop.report import named_results, results
from botorch_ehvi3d.loop.report.choices import read_weights, recommend
from botorch_ehvi3d.loop.report.diagnosis import Diagnosis
from botorch_ehvi3d.loop.report.slips import warn_of_other_contexts, warn_of_told_trials
from botorch_ehvi3d.loop.running.outputs import NamedCall
from botorch_ehvi3d.loop.state import checkpoint, origins
from botorch_ehvi3d.loop.state.history import History
from botorch_ehvi3d.loop.state.lineage import includes
from botorch_ehvi3d.loop.state.trial_tables import enter
from botorch_ehvi3d.problem.definition import (
    check_space,
    define,
    read_ref_point,
    revised_arguments,
)
from botorch_ehvi3d.problem.formula_checks import check_in_space
from botorch_ehvi3d.problem.given import (
    as_names,
    input_places,
    narrowed,
    read_values,
)
from botorch_ehvi3d.problem.named_tables import NamedTable
from botorch_ehvi3d.problem.parameters import Parameter
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.problem.settings import Settings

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
        formulas: Mapping[str, str] | None = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        """
        Args:
            inputs: A `Real`, an `Integer` or a `Choice` for each name.
            objectives: For each name `"max"`, `"min"`, or a target: a number or
                `(low, high)`.
            constraints: Texts such as `"a + b <= 1"`, `"a * b <= 32"` or
                `"metal != 'Ni' or heat <= 80"`. A name that is no input or formula is
                a measured output, as in `"odour <= 2"`.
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
            formulas: `{name: text}` for what is computed, and not measured.
            context: Today's `{name: value}` of the inputs that are only observed.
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
            formulas=formulas,
        )
        problem = build(constraints)
        table = None if trials is None else NamedTable(trials, "trials", problem)
        is_inherited = table is not None and "trial" in table and "status" in table
        # In another campaign's table an unknown category was dropped, not mistyped.
        if table is not None and is_inherited:
            retired = {name: table.unknown_categories(name) for name in inputs}
            problem = table.problem = build(problem.texts, retired=retired)
        check_space(problem)
        check_in_space(problem)
        narrowed(problem, today := read_values(problem, context, "context"), "context")
        settings = Settings.checked(problem, seed, num_initial, context or ())
        history = History(problem, settings, context=today)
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
        where = f", in the context {dict(self.context)}" * bool(self.context)
        return f"Campaign({sizes}: {tally or 'no trials'}{where})"

    @property
    def context(self) -> Mapping[str, Any]:
        """Today's values of the inputs that are observed, and not chosen.

        Assign a dict to change some of them, or `None` to have no context.
        """
        return MappingProxyType(as_names(self._problem, self._history.context))

    @context.setter
    def context(self, values: Mapping[str, Any] | None) -> None:
        given = read_values(self._problem, values, "context")
        with self._engine.changing() as history:
            today = {} if values is None else history.context | given
            narrowed(self._problem, today, "context")
            history.context = today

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
        names = [shared] if isinstance(shared, str) else shared
        columns = input_places(self._problem, names, "shared")
        chosen = read_values(self._problem, fixed, "fixed")
        given = self._history.context | chosen
        space, pool = narrowed(self._problem, given, "fixed", chosen), None
        if candidates is not None:
            rows = NamedTable(candidates, "candidates", self._problem)
            pool = torch.from_numpy(rows.points(context=given))
        trials = self._engine.ask(q, space, pool, columns)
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
            arguments = revised_arguments(old.problem, changes)
            own = {
                "seed": settings.seed,
                "num_initial": start,
                "trials": named_results.as_told(self.trials, old.problem),
                "context": {
                    k: x for k, x in self.context.items() if k in arguments["inputs"]
                },
            }
            campaign = type(self)(**own | arguments)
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

    def front(self, predicted: bool = False) -> "DataFrame":
        """The rows of `trials` in today's space and context that no feasible one beats.

        If `predicted`, each tried setting counts once, as the model estimates it in
        today's context. Each output then has its `<output>_measured` mean and the next
        measurement's `<output>_low` and `<output>_high` beside it. `p_feasible` is the
        chance that a repeat meets every limit, `replicates` the number of its trials,
        and `discounted` says whether the model set one of its readings aside.
        """
        with self._engine.lock:
            history = self._history
            if predicted:
                rows = self._engine.choices({}).front(self._problem)
                table = named_results.choices_table(history, rows)
            else:
                Y = results.counted_outputs(history, history.trials)
                table = self.trials.iloc[results.pareto_rows(self._problem, Y).numpy()]
                warn_of_other_contexts(history)
        table.attrs |= {"context": dict(self.context)} if self.context else {}
        return table

    def recommend(
        self,
        n: int = 1,
        weights: Mapping[str, float] | None = None,
        fixed: Mapping[str, Any] | None = None,
    ) -> "DataFrame":
        """Up to `n` rows of `front(predicted=True)` that together hold the most volume.

        Args:
            weights: If given, the best by this weighted sum of the objectives, each of
                which is scaled to that front's range.
            fixed: `{name: value}`. Only tried settings with these values compete or, if
                there are none, all do as if they had them.
        """
        n, problem = as_count(n, "n"), self._problem
        factors, values = (
            read_weights(weights, problem),
            read_values(problem, fixed, "fixed"),
        )
        with self._engine.lock:
            front = self._engine.choices(values).front(problem)
            if not front.firsts:
                raise ValueError(
                    "No tried setting is in today's space and expected to meet every "
                    "limit, with any `fixed` values put in. Go on with `ask`, or "
                    "loosen a limit or `fixed`."
                )
            rows = recommend(self._history, front, n, factors)
            return named_results.choices_table(self._history, front.take(rows))

    def predict(self, table: Any) -> "DataFrame":
        """The inputs, with each noise-free output's mean and `<output>_std`.

        `<output>_low` and `<output>_high` are the 95% interval of the next measurement,
        and `extrapolated` says whether the setting lies far outside what was tried.
        """
        rows = NamedTable(table, "table", self._problem)
        X = torch.from_numpy(rows.points(context=self._history.context))
        frame = named_results.predictions_table(
            self._history, X, self._engine.predict(X)
        )
        return frame.set_axis(rows.labels) if hasattr(table, "columns") else frame

    def hypervolume(self, ref_point: Mapping[str, float] | None = None) -> float:
        """That of `front` in today's context, from this `ref_point` or the campaign's.

        Unless one was given, the campaign's lies a tenth of their range past the worst
        of the first `num_initial` feasible results. Past six objectives the value is
        an estimate.
        """
        goals = self._problem.objectives
        worst = (self.ref_point or {}) | read_ref_point(ref_point, goals)
        warn_of_other_contexts(self._history)
        is_whole = len(worst) == len(goals)
        return self._engine.hypervolume([worst[x] for x in goals]) if is_whole else 0.0

    def expected_gain(self) -> float:
        """The best next point's expected improvement, as a share of `hypervolume`.

        It is infinite during the start, while there is no hypervolume, and while an
        objective has had only one value. With a context, both are about today's, and
        the volume is that of the tried settings as the model expects them there.
        """
        return self._engine.expected_gain()

    def diagnose(self) -> Diagnosis:
        """How well each output is modelled, as a `table` and a `figure`."""
        return self._engine.diagnose()

    def plot(self) -> "Figure":
        """Draw the front and the hypervolume curve on a new pyplot figure."""
        return self._engine.plot()

    def plot_front(
        self, x: str | None = None, y: str | None = None, *, ax: Any = None
    ) -> "Figure":
        """Draw the predicted front, with its intervals and the recommendation.

        Args:
            x: An output or a formula; so is `y`. By default, all pairs of objectives.
            ax: matplotlib's axes to draw on. All pairs of m take (m - 1) x (m - 1).
        """
        return self._engine.plot_front(x, y, ax)

    def plot_effects(self, *, ax: Any = None) -> "Figure":
        """Draw how each input moves each output, from the recommended setting.

        Args:
            ax: matplotlib's axes, a row for each output and a column for each input.
        """
        return self._engine.plot_effects(ax)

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

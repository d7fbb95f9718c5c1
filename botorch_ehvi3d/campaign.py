"""The optimisation loop, by name and in tables."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from botorch_ehvi3d._devices import methods_on_cpu
from botorch_ehvi3d._inputs import as_count
from botorch_ehvi3d._threads import no_garbage_collection
from botorch_ehvi3d.engine import Engine, PathLike, check_functions
from botorch_ehvi3d.model.context import moved
from botorch_ehvi3d.problem.campaign_arguments import (
    from_names,
    read_ref_point,
    revised_arguments,
)
from botorch_ehvi3d.problem.given import (
    Points,
    input_places,
    narrowed,
    read_context,
    read_points,
    read_values,
    refuse_level,
)
from botorch_ehvi3d.problem.inputs import Values
from botorch_ehvi3d.problem.parameters import Choice, Fidelity, Integer, Real
from botorch_ehvi3d.problem.problem import Problem, sem_column
from botorch_ehvi3d.problem.settings import Settings
from botorch_ehvi3d.problem.totals import Totals
from botorch_ehvi3d.report import named_results, results, slips
from botorch_ehvi3d.report.choices import read_weights, recommend
from botorch_ehvi3d.report.diagnosis import Diagnosis
from botorch_ehvi3d.run.outputs import NamedCall
from botorch_ehvi3d.tables.sheets import is_pandas
from botorch_ehvi3d.trials import checkpoint
from botorch_ehvi3d.trials.formulas import check_formulas, keep_own_values
from botorch_ehvi3d.trials.history import History
from botorch_ehvi3d.trials.revising import check_inputs, revised
from botorch_ehvi3d.trials.rows import read_rows
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.telling import tell

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


_NAME = "Campaign"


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
        inputs: Mapping[str, Real | Integer | Choice],
        objectives: Mapping[str, str | float | tuple[float, float]],
        constraints: Iterable[str] | None = None,
        *,
        trials: Any = None,
        noisy: bool | None = None,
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
            inputs: A `Real`, an `Integer` or a `Choice` for each name, and at most one
                `Fidelity`.
            objectives: For each name `"max"`, `"min"`, or a target: a number or
                `(low, high)`. An input may be an objective too.
            constraints: Texts such as `"a + b <= 1"`, `"a * b <= 32"` or
                `"metal != 'Ni' or heat <= 80"`. A name that is no input or formula is
                a measured output, as in `"odour <= 2"`.
            trials: A table of earlier trials, as for `tell`.
            noisy: Whether repeating a trial gives different values. By default that is
                inferred for each output. Only `True` lets a setting be repeated.
            ref_point: The worst value of interest for some or all objectives; for a
                target, the largest distance.
            seed: Makes the proposals repeatable.
            num_initial: The size of the space-filling start, as for `Optimizer`.
            output_bounds: `{name: (low, high)}` for outputs that physically end there,
                with `None` where one does not. No end of theirs is inferred.
            outliers: `"keep"` takes no result for a glitch or a penalty.
            key: The column of your own identifiers. A known one names its trial.
            formulas: `{name: text}` for what is computed, and not measured.
            context: Today's `{name: value}` of the inputs that are only observed.
        """
        problem = from_names(
            inputs,
            objectives,
            constraints,
            noisy=noisy,
            ref_point=ref_point,
            output_bounds=output_bounds,
            outliers=outliers,
            key=key,
            formulas=formulas,
        )
        today = read_context(problem, context, {})
        settings = Settings.checked(problem, seed, num_initial, today, interface=_NAME)
        self._attach(History(TrialTable(problem), settings, today))
        if trials is not None:
            self._tell(trials, "trials")
            self._history.num_designed = len(self._history.trials)

    def __repr__(self) -> str:
        problem = self._problem
        sizes = f"{len(problem.inputs)} inputs, {problem.num_objectives} objectives"
        where = f", in the context {dict(self.context)}" if self.context else ""
        return f"Campaign({sizes}: {self._engine.tally()}{where})"

    @property
    def context(self) -> Mapping[str, Any]:
        """Today's values of the inputs that are observed, and not chosen.

        Assign a dict to change some of them, or `None` to have no context.
        """
        return MappingProxyType(self._history.observed)

    @context.setter
    def context(self, values: Mapping[str, Any] | None) -> None:
        with self._engine.changing():
            earlier = {} if values is None else self._history.observed
            self._history.observed = read_context(self._problem, values, earlier)

    @property
    def trials(self) -> "DataFrame":
        """A copy of all trials: `trial`, inputs, outputs, and notes on each.

        The notes are `status`, `feasible`, `pareto`, `error`, `in_space`, the
        `hypervolume` up to that row, and a `stamp` of the trial's id and revision.
        """
        with self._engine.lock:
            return named_results.trials_table(self._history)

    @property
    def changes(self) -> "DataFrame":
        """Every value that was replaced or forgotten: `trial`, `column`, `old`, `new`.

        `new` is `None` where nothing took its place.
        """
        return named_results.changes_table(self._history.trials)

    @property
    def ref_point(self) -> dict[str, float] | None:
        """That of `hypervolume`; `None` until one is given or a result is feasible."""
        if (point := results.fixed_reference_point(self._history)) is None:
            return None
        values = point * self._history.problem.outcomes.signs
        return dict(zip(self._problem.objectives, values.tolist(), strict=True))

    @property
    def spent(self) -> float:
        """What counts against a `budget`: the cost of all trials that have ended.

        Without a `Fidelity`, each costs 1.
        """
        return float(self._history.cost_of(self._history.trials.ended))

    def ask(
        self,
        q: int = 1,
        *,
        shared: Iterable[str] | None = None,
        fixed: Mapping[str, Any] | None = None,
        candidates: Any = None,
        totals: Iterable[str] | None = None,
    ) -> "DataFrame":
        """Propose `q` trials, which stay pending until their results are told.

        Args:
            shared: Inputs that have one value in the whole batch. It is chosen for the
                batch's expected gain.
            fixed: `{name: value}` for inputs that are given this time.
            candidates: A table of settings to choose among. If it has no column for a
                `Fidelity`, each is offered at every level.
            totals: Texts such as `"dye <= 20"`, with the left side summed over the
                batch.
        """
        shared = () if shared is None else shared
        names = [shared] if isinstance(shared, str) else shared
        columns = input_places(self._problem, names, "shared")
        chosen = read_values(self._problem, fixed, "fixed")
        given = self._history.observed | chosen
        space = narrowed(self._problem, given, "fixed", chosen)
        pool = None
        if candidates is not None:
            defaults = [level.by_name | given for level in space.ladder]
            pool = self._read_points(candidates, "candidates", defaults).X
        texts = [totals] if isinstance(totals, str) else list(totals or ())
        limits = Totals(self._problem, texts) if texts else None
        trials = self._engine.ask(q, space, pool, columns, limits)
        return named_results.inputs_table(self._history.trials, trials)

    def tell(self, table: Any) -> None:
        """Record results, of trials that were asked for or not.

        A row with a known `trial` or `key` fills in or corrects that trial. Any other
        completes an unfinished trial with its setting, or else is a new one. An empty
        cell says nothing, a `status` of `failed` is a failure, and `<output>_sem` holds
        standard errors. Telling another copy's `trials` joins the two. If a row is
        refused, nothing changes.
        """
        self._tell(table, "table")

    def forget(
        self, trials: int | Iterable[int], outputs: str | Iterable[str] | None = None
    ) -> None:
        """Remove trials, or some of their measurements. Their values go to `changes`.

        Args:
            trials: Numbers from the column `trial`. They are not used again.
            outputs: If given, only these go, each with its standard error.
        """
        numbers = list(trials) if isinstance(trials, Iterable) else [trials]
        columns = None if outputs is None else self._with_errors(outputs)
        with self._engine.changing() as draft:
            by_number: dict[Any, str] = {trial.number: trial.id for trial in draft}
            for number in numbers:
                # The entries of a mask would pass for the numbers 0 and 1.
                if np.asarray(number).dtype == bool or number not in by_number:
                    raise ValueError(
                        f"`trials` holds {number!r}. Pass numbers from the column "
                        "`trial`."
                    )
            for number in dict.fromkeys(numbers):
                trial = draft[by_number[number]]
                if columns is None:
                    draft.forget(trial)
                else:
                    draft.update(trial, dict.fromkeys(columns))

    def revise(self, **changes: Any) -> Self:
        """A new campaign with these of the constructor's arguments, and all trials.

        A column that is no longer used stays in `trials`. For a new input, pass the
        value that the old trials had: `trials=campaign.trials.assign(name=value)`.
        """
        table = changes.pop("trials", None)
        with self._engine.lock:
            old = self._history
            arguments = revised_arguments(old.problem.definition, changes)
            settings = old.settings
            start = None if settings.has_default_start else settings.num_initial
            inputs = arguments["inputs"]
            context = {
                name: value
                for name, value in old.observed.items()
                if name in inputs and not isinstance(inputs[name], Fidelity)
            }
            kept: dict[str, Any] = {
                "seed": settings.seed,
                "num_initial": start,
                "context": context,
            }
            campaign = type(self)(**kept | arguments)
            campaign._inherit(old, table)
        return campaign

    def run(
        self,
        f: Callable[[dict[str, Any]], Mapping[str, Any]],
        budget: float,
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
        With a `Fidelity`, `budget` is the total cost of all trials. It is never
        exceeded, and the run ends when it would not pay for another real one.
        """
        check_functions(f, stop)
        self._engine.run(
            NamedCall(f, self._problem),
            lambda count, fixed: self.ask(count, fixed=fixed),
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
                front = results.front_rows(history, list(history.trials))
                table = self.trials.iloc[front.numpy()]
                slips.warn_of_other_contexts(history)
        if self.context:
            table.attrs["context"] = dict(self.context)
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
        n = as_count(n, "n")
        problem = self._problem
        factors = read_weights(weights, problem)
        values = read_values(problem, fixed, "fixed")
        refuse_level(problem, values, "fixed")
        with self._engine.lock:
            front = self._engine.choices(problem.by_column(values)).front(problem)
            if not front.firsts:
                raise ValueError(
                    "No tried setting is in today's space and expected to meet every "
                    "limit, with any `fixed` values put in. Go on with `ask`, or "
                    "loosen a limit or `fixed`."
                )
            chosen = front.take(recommend(self._history, front, n, factors))
            slips.warn_of_lone_readings(self._history.trials, chosen.firsts)
            return named_results.choices_table(self._history, chosen)

    def predict(self, table: Any) -> "DataFrame":
        """The inputs, with each noise-free output's mean and `<output>_std`.

        `<output>_low` and `<output>_high` are the 95% interval of the next measurement,
        and `extrapolated` says whether the setting lies far outside what was tried.
        """
        space = self._problem.space
        defaults = self._history.observed | space.ladder.real.by_name
        X, labels = self._read_points(table, "table", [defaults])
        X = moved(space, X, space.ladder.real.by_column)
        frame = named_results.predictions_table(
            self._history, X, self._engine.predict(X)
        )
        if is_pandas(table, "DataFrame"):
            frame.index = named_results.index_like(table, labels)
        return frame

    def hypervolume(self, ref_point: Mapping[str, float] | None = None) -> float:
        """That of `front` in today's context, from this `ref_point` or the campaign's.

        Unless one was given, the campaign's lies a tenth of their range past the worst
        of the first `num_initial` feasible results. Past six objectives the value is
        an estimate.
        """
        goals = self._problem.objectives
        worst = (self.ref_point or {}) | read_ref_point(ref_point, goals)
        slips.warn_of_other_contexts(self._history)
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
        return self._engine.plot(results.fixed_reference_point(self._history))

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
        campaign = cls.__new__(cls)
        campaign._attach(checkpoint.read(Path(path).expanduser(), _NAME))
        return campaign

    def _attach(self, history: History) -> None:
        self._engine = Engine(history, may_revise=True)

    def _tell(self, table: Any, argument: str, is_guarded: bool = True) -> None:
        with no_garbage_collection(), self._engine.changing() as draft:
            before = self._history.trials
            rows = read_rows(table, argument, draft)
            receipts = tell(draft, rows, self._history.observed, is_guarded)
            places = {receipt.id: receipt.row.place for receipt in receipts}
            told = [draft[x] for x in places if not draft[x].is_forgotten]
            check_formulas(draft, told, lambda trial: places[trial.id])
            keep_own_values(draft, before, receipts)
        slips.warn_of_rows(draft, before, receipts)

    def _inherit(self, old: History, table: Any) -> None:
        """Take over the trials of the campaign that this one revises, and its files."""
        history = self._history
        history.trials = revised(old.trials, self._problem)
        history.first_results = list(old.first_results)
        if table is not None:
            # A revision may convert whole columns to other units.
            history.trials.units = {}
            self._tell(table, "trials", is_guarded=False)
        trials = history.trials
        trials.units = old.trials.units | trials.units
        check_inputs(trials)
        check_formulas(trials, list(trials), lambda trial: f"trial {trial.number}")
        slips.warn_of_readings(trials, old.trials)
        history.num_asks = old.num_asks
        history.num_designed = len(trials)
        history.seen = dict(old.seen)
        history.warned = set(old.warned)
        if history.settings.seed == old.settings.seed:
            has_default_seed = old.settings.has_default_seed
            history.settings = replace(
                history.settings, has_default_seed=has_default_seed
            )

    def _read_points(
        self, table: Any, argument: str, defaults: Sequence[Values]
    ) -> Points:
        return read_points(
            self._problem, table, argument, defaults, self._history.trials.units
        )

    def _with_errors(self, outputs: str | Iterable[str]) -> list[str]:
        """The columns of these outputs, and those of their standard errors."""
        names = [outputs] if isinstance(outputs, str) else list(outputs)
        known = list(self._problem.outputs)
        for name in names:
            if name not in known:
                raise ValueError(f"`outputs` holds {name!r}. Use some of {known}.")
        return [*names, *map(sem_column, names)]

    @property
    def _history(self) -> History:
        return self._engine.history

    @property
    def _problem(self) -> Problem:
        return self._history.problem

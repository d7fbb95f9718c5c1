"""What it buys to declare a formula, earlier campaigns or properties.

Every run has batches of 4. Its figures are the evaluations after which the mean over
the seeds reaches what the plain campaign's mean has after 20, and after 40.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import moocore
import numpy as np
import pandas as pd

from benchmarks.runner import Run
from benchmarks.tables import table
from botorch_ehvi3d import Campaign, Choice

_DATA = Path(__file__).parents[1] / "data"
_BUDGET = 40
_LONGEST = 56
_Q = 4
_PEER_SECONDS = 60
_FACTORS = ["base", "ligand", "solvent"]
_SCREENED = ["base", "ligand", "additive"]
_COST = "base.price + ligand.price + solvent.price / concentration"
# Each earlier campaign is this number of random rows, on one of so many substrates.
_EARLIER_ROWS = 40
_NUM_EARLIER = 3

# Proposes a batch, given all results so far.
Ask = Callable[[pd.DataFrame], pd.DataFrame]


@cache
def _read(name: str) -> pd.DataFrame:
    return pd.read_csv(_DATA / f"{name}.csv")


def _prices(rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The table's costs are these to within 0.001."""
    parts = [pd.get_dummies(rows[name], dtype=float) for name in _FACTORS]
    parts[2] = parts[2].div(rows.concentration, axis=0)
    prices = np.linalg.lstsq(np.hstack(parts), rows.cost)[0]
    columns = np.split(prices, np.cumsum([x.shape[1] for x in parts]))
    return {
        name: pd.DataFrame({"price": x}, part.columns)
        for name, part, x in zip(_FACTORS, parts, columns, strict=False)
    }


def _properties(seed: int, is_shuffled: bool) -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(seed)
    tables = {}
    for name in _FACTORS:
        own = _read(f"arylation_{name}").set_index(name)
        tables[name] = own.set_axis(rng.permutation(own.index)) if is_shuffled else own
    return tables


def _as_ask(campaign: Campaign, pool: pd.DataFrame | None = None) -> Ask:
    def ask(results: pd.DataFrame) -> pd.DataFrame:
        campaign.tell(results[-_Q:])
        return campaign.ask(_Q, candidates=pool).drop(columns="trial")

    return ask


def _trace(
    ask: Ask, rows: pd.DataFrame, inputs: list[str], merit: Callable, limit: float
) -> list:
    """The merit after each batch, and the mean CPU seconds of the later batches."""
    results = rows[:0]
    merits = list[float]()
    seconds = list[float]()
    while len(results) < _LONGEST and sum(seconds) < limit:
        start = time.process_time()
        batch = ask(results)
        seconds.append(time.process_time() - start)
        results = pd.concat([results, batch[inputs].merge(rows)], ignore_index=True)
        merits.append(merit(results))
    return [merits, float(np.median(seconds[3:] or seconds))]


def arylation(way: str, seed: int) -> list:
    """The merit is the share of the whole table's hypervolume."""
    warnings.simplefilter("ignore")
    rows = _read("arylation")
    names = list(rows.columns[:5])
    tables = dict[str, Any]()
    if way == "formula":
        tables = _prices(rows)
    elif way != "plain":
        tables = _properties(seed, way == "shuffled")
    inputs = {x: Choice(rows[x].unique(), properties=tables.get(x)) for x in _FACTORS}
    inputs |= {x: Choice(sorted(rows[x].unique()), ordered=True) for x in names[3:]}
    formulas = {"cost": _COST} if way == "formula" else None
    goals = {"yield": "max", "cost": "min"}
    ask = _as_ask(Campaign(inputs, goals, formulas=formulas, seed=seed))
    if way == "BayBE":
        ask = _baybe(rows, names, goals, seed, tables=tables)
    volume = moocore.Hypervolume([0, rows.cost.max()], maximise=[True, False])

    def merit(results: pd.DataFrame) -> float:
        return volume(results[list(goals)].to_numpy(copy=True))

    best = merit(rows)
    return _trace(ask, rows, names, lambda x: merit(x) / best, _limit(way))


def halides(way: str, seed: int) -> list:
    """The seed picks the substrate. The merit is the share of its best yield."""
    warnings.simplefilter("ignore")
    everything = _read("aryl_halides")
    rng = np.random.default_rng(seed)
    substrates = sorted(everything.aryl_halide.unique())
    own = substrates[seed % len(substrates)]
    rows = everything[everything.aryl_halide == own]
    others = rng.choice(
        [x for x in substrates if x != own], _NUM_EARLIER, replace=False
    )
    earlier = everything[everything.aryl_halide.isin(others)]
    earlier = earlier.groupby("aryl_halide").sample(_EARLIER_ROWS, random_state=seed)
    if way == "unrelated":
        earlier = earlier.assign(**{"yield": rng.permutation(earlier["yield"])})
    inputs = {name: Choice(sorted(rows[name].unique())) for name in _SCREENED}
    options: dict[str, Any] = {"seed": seed}
    if way != "plain":
        inputs["aryl_halide"] = Choice([own, *others])
        options |= {"trials": earlier, "context": {"aryl_halide": own}}
    ask = _as_ask(Campaign(inputs, {"yield": "max"}, **options), rows[list(inputs)])
    if way == "BayBE":
        ask = _baybe(rows, _SCREENED, {"yield": "max"}, seed, earlier=earlier)
    best = rows["yield"].max()
    return _trace(ask, rows, _SCREENED, lambda x: x["yield"].max() / best, _limit(way))


def _limit(way: str) -> float:
    return _PEER_SECONDS if way == "BayBE" else np.inf


def _baybe(
    rows: pd.DataFrame,
    names: list[str],
    goals: dict[str, str],
    seed: int,
    tables: dict[str, pd.DataFrame] | None = None,
    earlier: pd.DataFrame | None = None,
) -> Ask:
    """Its default recommender, with its own ways to take properties and other tasks."""
    import baybe
    from baybe import (
        objectives,
        parameters,
        recommenders,
        searchspace,
        settings,
        targets,
    )

    settings.Settings(random_seed=seed).activate()
    kinds: list[Any] = []
    for name in names:
        values = tuple(rows[name].unique())
        if name in (tables := tables or {}):
            numbers = (
                tables[name].loc[list(values)].select_dtypes("number").dropna(axis=1)
            )
            kinds.append(
                parameters.CustomDiscreteParameter(
                    name, numbers.loc[:, numbers.nunique() > 1]
                )
            )
        elif isinstance(values[0], str):
            kinds.append(parameters.CategoricalParameter(name, values))
        else:
            kinds.append(parameters.NumericalDiscreteParameter(name, values))
    if earlier is not None:
        own = rows.aryl_halide.iloc[0]
        tasks = own, *earlier.aryl_halide.unique()
        kinds.append(
            parameters.TaskParameter("aryl_halide", tasks, active_values=(own,))
        )
    aims = [
        targets.NumericalTarget(x, minimize=goal == "min") for x, goal in goals.items()
    ]
    campaign = baybe.Campaign(
        searchspace.SearchSpace.from_dataframe(rows[[x.name for x in kinds]], kinds),
        objectives.ParetoObjective(aims) if len(aims) > 1 else aims[0].to_objective(),
        # As many random rows as our start has.
        recommenders.TwoPhaseMetaRecommender(switch_after=2 * len(names) + 2),
    )
    if earlier is not None:
        campaign.add_measurements(earlier)

    def ask(results: pd.DataFrame) -> pd.DataFrame:
        if len(results):
            campaign.add_measurements(results[-_Q:])
        return campaign.recommend(_Q)

    return ask


def _needed(merits: np.ndarray, goal: float) -> str:
    """Between two batches, the mean is taken to rise evenly."""
    mean = np.concatenate([[0.0], merits.mean(0)])
    if mean[-1] < goal:
        return f"over {_Q * merits.shape[1]}"
    past = int((mean >= goal).argmax())
    return f"{_Q * np.interp(goal, mean[past - 1 : past + 1], [past - 1, past]):.0f}"


_ROWS: dict[Callable, dict[str, str]] = {
    arylation: {
        "plain": "arylation, plain",
        "formula": "the cost as a formula",
        "properties": "properties",
        "shuffled": "shuffled properties",
        "BayBE": "BayBE with properties",
    },
    halides: {
        "plain": "aryl halides, plain",
        "earlier": "three earlier campaigns",
        "unrelated": "three with shuffled yields",
        "BayBE": "BayBE with the three",
    },
}


def report(run: Run) -> Iterator[str]:
    kept = run.kept("knowledge")
    rows = []
    last = _BUDGET // _Q - 1
    for function, titles in _ROWS.items():
        count = (20 if function is arylation else 30) if run.full else 2
        seeds = {way: range(count // (1 + (way == "BayBE"))) for way in titles}
        found = kept.study(function, [(way, s) for way in titles for s in seeds[way]])
        for way, title in titles.items():
            runs = [found[way, seed] for seed in seeds[way]]
            length = min(len(merits) for merits, _ in runs)
            merits = np.array([x[:length] for x, _ in runs])
            plain = np.mean([found["plain", seed][0] for seed in seeds[way]], 0)
            end = (
                f"{merits[:, last].mean():.3f}, {merits[:, last].min():.3f}"
                if length > last
                else "-"
            )
            needed = [_needed(merits, plain[i]) for i in (last // 2, last)]
            seconds = f"{np.mean([x for _, x in runs]):.2g} s"
            rows.append([title, str(len(runs)), *needed, end, seconds])
    columns = [f"to match the plain {count}" for count in (_BUDGET // 2, _BUDGET)]
    yield table(
        ["campaign", "seeds", *columns, "after 40: mean, worst", "an `ask`"], rows
    )

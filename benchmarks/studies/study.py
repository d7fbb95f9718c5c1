"""The fronts that 60 evaluations buy on ten problems, ours beside the peers'.

The peers take hours, so all runs are kept in `results/study.jsonl`. Delete a line to
repeat its run. Times are compared on seed 0 of three problems, which ran together.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from benchmarks.runner import Run
from benchmarks.studies.contenders import BUDGET, solve
from benchmarks.studies.suite import SYNTHETIC, TITLES, best_hypervolume, make_task
from benchmarks.tables import significant, spread, table

_TIMED = ["zdt1", "dtlz2", "vehicle_safety"]


class Arm(NamedTuple):
    method: str
    q: int

    def __str__(self) -> str:
        return self.method if self.method == "Sobol" else f"{self.method}, q = {self.q}"


OURS = [Arm("Optimizer", 1), Arm("Optimizer", 4), Arm("LogEHVI", 4)]
PEERS = [Arm("qLogNEHVI", 4), Arm("qLogEHVI", 1), Arm("GPSampler", 1), Arm("Sobol", 4)]
# Where a peer is ahead or close, it has as many seeds as we have.
_CLOSE = {
    ("penicillin", "GPSampler"),
    ("branin_currin", "qLogNEHVI"),
    ("branin_currin", "LogEHVI"),
}
_COLOURS = ["#b2182b", "#ef6548", "#e6a100", "#2166ac", "#67a9cf", "#1b7837", "#777777"]


class Curves(NamedTuple):
    """`seeds x evaluations` shares of the best hypervolume."""

    shares: NDArray

    @property
    def final(self) -> NDArray:
        return self.shares[:, -1]


Results = dict[tuple[str, Arm], Curves]


def collect(
    run: Run, names: list[str], arms: list[Arm], seeds: Callable[[str, Arm], range]
) -> Results:
    kept = run.kept("study")
    best = kept.study(best_hypervolume, [(name,) for name in names])
    cases = {
        (name, arm): [(name, *arm, seed) for seed in seeds(name, arm)]
        for name in names
        for arm in arms
        if arm.method != "qLogEHVI" or name in SYNTHETIC
    }
    runs = kept.study(solve, [case for some in cases.values() for case in some])
    return {
        (name, arm): Curves(
            np.array([_volumes(name, np.array(runs[x]["Y"])) for x in some])
            / best[name,]
        )
        for (name, arm), some in cases.items()
    }


def _seeds(name: str, arm: Arm) -> range:
    if arm.method == "Optimizer":
        return range(10)
    return range(1, 11 if (name, arm.method) in _CLOSE else 5)


def _volumes(name: str, Y: NDArray) -> list[float]:
    task = make_task(name)
    return [task.hypervolume(Y[: count + 1]) for count in range(BUDGET)]


def lead(ours: NDArray, theirs: NDArray) -> float:
    """The difference of the means, in its standard errors."""
    error = np.sqrt(sum(x.var(ddof=1) / len(x) for x in (ours, theirs)))
    return float((ours.mean() - theirs.mean()) / error)


def report(run: Run) -> Iterator[str]:
    names = list(TITLES) if run.full else ["zdt1", "dtlz2"]
    arms = OURS + PEERS
    results = collect(run, names, arms, _seeds)
    timed = [x for x in arms if x.method not in ("qLogEHVI", "Sobol")]
    runs = run.kept("study").study(
        solve, [(x, *arm, 0) for x in _TIMED for arm in timed]
    )
    seconds = {
        arm: float(np.mean([runs[x, *arm, 0]["seconds"][-1] for x in _TIMED]))
        for arm in timed
    }
    yield _summary(results, seconds, names, arms)
    yield _verdicts(results, names)
    _plot(results, seconds, names).savefig(run.folder / "study.png", dpi=120)


def _summary(
    results: Results, seconds: dict[Arm, float], names: list[str], arms: list[Arm]
) -> str:
    rows: list[list[str]] = []
    ranks: dict[Arm, list[int]] = {arm: [] for arm in arms}
    for name in names:
        finals = {a: results[name, a].final for a in arms if (name, a) in results}
        for rank, arm in enumerate(sorted(finals, key=lambda a: -finals[a].mean()), 1):
            ranks[arm].append(rank)
        cells = {arm: f"{spread(x)}, {x.min():.3f}" for arm, x in finals.items()}
        rows.append([TITLES[name], *(cells.get(arm, "-") for arm in arms)])
    rows.append(["mean rank", *(f"{np.mean(ranks[arm]):.1f}" for arm in arms)])
    times = [significant(seconds[x], 2) if x in seconds else "-" for x in arms]
    rows.append(["seconds per run", *times])
    return table(["mean (std), worst seed", *map(str, arms)], rows)


def _verdicts(results: Results, names: list[str]) -> str:
    rows = []
    for arm in OURS:
        cells = []
        for peer in PEERS:
            leads = {
                TITLES[name]: lead(results[name, arm].final, results[name, peer].final)
                for name in names
                if (name, peer) in results
            }
            behind = ", ".join(title for title, x in leads.items() if x < -2)
            ahead = f"{sum(x > 2 for x in leads.values())} of {len(leads)}"
            cells.append(f"{ahead}; behind on {behind}" if behind else ahead)
        rows.append([str(arm), *cells])
    return table(["ahead by two standard errors", *map(str, PEERS)], rows)


def _plot(results: Results, seconds: dict[Arm, float], names: list[str]) -> Figure:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    by_count, by_time = figure.subplots(1, 2, width_ratios=[3, 2])
    counts = np.arange(1, BUDGET + 1)
    for arm, colour in zip(OURS + PEERS, _COLOURS, strict=True):
        if any((name, arm) not in results for name in names):
            continue
        shares = np.mean([results[name, arm].shares.mean(0) for name in names], 0)
        style = {"color": colour, "lw": 2, "ls": "-" if arm in OURS else "--"}
        label = f"{'ours: ' * (arm in OURS)}{arm}"
        ends = counts[counts % arm.q == 0]
        by_count.plot(ends, shares[ends - 1], label=label, **style)
        if arm in seconds:
            bars = by_time.barh(label, seconds[arm], color=colour)
            by_time.bar_label(bars, [significant(seconds[arm], 2)], padding=3)
    by_count.set(xlabel="evaluations", ylabel="share of the best known hypervolume")
    by_count.set(xlim=(12, BUDGET), ylim=(0, 1), title=f"Mean of {len(names)} problems")
    by_count.legend(loc="lower right", fontsize=9, ncols=2)
    by_count.grid(alpha=0.3)
    by_time.set(
        xlabel="seconds spent choosing points", title="One run of 60 evaluations"
    )
    by_time.margins(x=0.15)
    by_time.invert_yaxis()
    return figure

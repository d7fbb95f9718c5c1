"""The fronts that 60 evaluations buy on ten problems, ours beside the peers'.

The peers take hours. Only the seed that is timed runs afresh; the rest are kept in
`results/study.jsonl`. Delete a line to repeat its run.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from benchmarks.runner import Run
from benchmarks.studies.contenders import BUDGET, solve
from benchmarks.studies.suite import SYNTHETIC, TITLES, best_hypervolume, make_task
from benchmarks.tables import significant, spread, table

_TIMED_SEEDS = 1


class Arm(NamedTuple):
    method: str
    q: int

    def __str__(self) -> str:
        return self.method if self.method == "Sobol" else f"{self.method}, q = {self.q}"


OURS = [Arm("Optimizer", 1), Arm("Optimizer", 4), Arm("LogEHVI", 4)]
PEERS = [Arm("qLogNEHVI", 4), Arm("qLogEHVI", 1), Arm("GPSampler", 1), Arm("Sobol", 4)]
_COLOURS = ["#b2182b", "#ef6548", "#e6a100", "#2166ac", "#67a9cf", "#1b7837", "#777777"]


class Curves(NamedTuple):
    """`seeds x evaluations` shares of the best hypervolume; timed seeds' seconds."""

    shares: NDArray
    seconds: NDArray

    @property
    def final(self) -> NDArray:
        return self.shares[:, -1]


Results = dict[tuple[str, Arm], Curves]


def collect(run: Run, names: list[str], arms: list[Arm], num_seeds: int) -> Results:
    kept = run.kept("study")
    best = kept.study(best_hypervolume, [(name,) for name in names])
    pairs = [
        (name, arm)
        for name in names
        for arm in arms
        if arm.method != "qLogEHVI" or name in SYNTHETIC
    ]
    cases = [(name, *arm, seed) for seed in range(num_seeds) for name, arm in pairs]
    old = [case for case in cases if case[1:3] in PEERS and case[3] >= _TIMED_SEEDS]
    runs = run.study(solve, [case for case in cases if case not in old])
    runs |= kept.study(solve, old)
    results = {}
    for name, arm in pairs:
        seeds = [runs[name, *arm, seed] for seed in range(num_seeds)]
        volumes = np.array([_volumes(name, np.array(one["Y"])) for one in seeds])
        # A run that met its time limit keeps what it had.
        seconds = [(one["seconds"] + one["seconds"][-1:] * BUDGET) for one in seeds]
        times = np.array([row[:BUDGET] for row in seconds[:_TIMED_SEEDS]])
        results[name, arm] = Curves(volumes / best[name,], times)
    return results


def _volumes(name: str, Y: NDArray) -> list[float]:
    task = make_task(name)
    return [task.hypervolume(Y[: count + 1]) for count in range(BUDGET)]


def lead(ours: NDArray, theirs: NDArray) -> float:
    """The difference of the means, in its standard errors."""
    error = np.sqrt(sum(x.var(ddof=1) / len(x) for x in (ours, theirs)))
    return float((ours.mean() - theirs.mean()) / error)


def report(run: Run) -> Iterator[str]:
    names, arms = list(TITLES) if run.full else ["zdt1", "dtlz2"], OURS + PEERS
    results = collect(run, names, arms, 5 if run.full else 2)
    yield _summary(results, names, arms)
    yield _verdicts(results, names)
    _plot(results, names, arms).savefig(run.folder / "study.png", dpi=120)


def _summary(results: Results, names: list[str], arms: list[Arm]) -> str:
    rows: list[list[str]] = []
    ranks: dict[Arm, list[int]] = {arm: [] for arm in arms}
    for name in names:
        finals = {a: results[name, a].final for a in arms if (name, a) in results}
        for rank, arm in enumerate(sorted(finals, key=lambda a: -finals[a].mean()), 1):
            ranks[arm].append(rank)
        cells = {arm: f"{spread(x)}, {x.min():.3f}" for arm, x in finals.items()}
        rows.append([TITLES[name], *(cells.get(arm, "-") for arm in arms)])
    rows.append(["mean rank", *(f"{np.mean(ranks[arm]):.1f}" for arm in arms)])
    seconds = [
        np.mean([one.seconds[:, -1] for (_, a), one in results.items() if a == arm])
        for arm in arms
    ]
    rows.append(["seconds per run", *(significant(x, 2) for x in seconds)])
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


def _plot(results: Results, names: list[str], arms: list[Arm]) -> Figure:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    by_count, by_time = figure.subplots(1, 2, sharey=True)
    counts = np.arange(1, BUDGET + 1)
    for arm, colour in zip(arms, _COLOURS, strict=True):
        if any((name, arm) not in results for name in names):
            continue
        shares = np.mean([results[name, arm].shares for name in names], (0, 1))
        seconds = np.mean([results[name, arm].seconds for name in names], (0, 1))
        style = {"color": colour, "lw": 2, "ls": "-" if arm in OURS else "--"}
        owner = "ours: " if arm in OURS else ""
        ends = counts[counts % arm.q == 0] - 1
        by_count.plot(counts[ends], shares[ends], label=f"{owner}{arm}", **style)
        if arm.method != "Sobol":
            ends = ends[counts[ends] >= 20]
            by_time.plot(
                seconds[ends], shares[ends], marker="o", markevery=[-1], **style
            )
    by_count.set(xlabel="evaluations", ylabel="share of the best known hypervolume")
    by_count.set(xlim=(12, BUDGET), ylim=(0.2, 1))
    by_time.set(xlabel="seconds spent choosing points", xscale="log")
    by_time.xaxis.set_major_formatter("{x:g}")
    by_time.legend(*by_count.get_legend_handles_labels(), loc="lower right", fontsize=9)
    for axes in by_count, by_time:
        axes.grid(alpha=0.3)
    figure.suptitle(f"Mean of {len(names)} problems, up to {BUDGET} evaluations")
    return figure

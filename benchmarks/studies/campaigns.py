"""`Campaign` on a sparse mixture, and how well its rule for stopping times a run."""

from collections.abc import Iterator, Mapping

import moocore
import numpy as np
import pandas as pd

from benchmarks.runner import Run
from benchmarks.studies.messy_problems import make_messy_task
from benchmarks.studies.suite import TITLES, make_task
from benchmarks.tables import spread, table
from botorch_ehvi3d import Campaign, Real

_PARTS = list("abcdefgh")
_LIMITS = [" + ".join(_PARTS) + " == 1", f"count({', '.join(_PARTS)}) <= 3"]
_WAYS = ["the limits as text", "a pool of 10,000"]
_THRESHOLD = 0.002
_LONGEST = 80
_STOPPED = ["zdt1", "dtlz2", "vehicle_safety", "bbob7_5", "bbob15_5"]


def _blend(seed: int, X: np.ndarray) -> np.ndarray:
    """Two of Scheffé's quadratic mixture models, with random coefficients."""
    rng = np.random.default_rng(seed)
    alone = rng.normal(size=(8, 2))
    together = 2 * rng.normal(size=(8, 8, 2))
    return X @ alone + np.einsum("ni,nj,ijk->nk", X, X, np.triu(together.T, 1).T)


def _recipes(count: int, rng: np.random.Generator) -> np.ndarray:
    X = np.pad(rng.dirichlet([1] * 3, count), ((0, 0), (0, 5)))
    return rng.permuted(X, axis=1)


def mix(way: str, seed: int) -> float:
    """The share of the hypervolume of 400,000 recipes, after 50 in batches of 5."""
    campaign = Campaign(
        dict.fromkeys(_PARTS, Real(0, 1)),
        {"u": "max", "v": "max"},
        _LIMITS,
        seed=seed,
        num_initial=15,
    )
    rng = np.random.default_rng(seed)
    pool = (
        pd.DataFrame(_recipes(10_000, rng), columns=_PARTS) if way == _WAYS[1] else None
    )
    for _ in range(10):
        batch = campaign.ask(5, candidates=pool)
        u, v = _blend(seed, batch[_PARTS].to_numpy()).T
        campaign.tell(batch.assign(u=u, v=v))
    Y = _blend(seed, _recipes(400_000, rng))
    best = moocore.filter_dominated(Y, maximise=True)
    # A front may be almost one point, so the median recipe sets the reference point.
    volume = moocore.Hypervolume(
        ref=np.minimum(best.min(0), np.median(Y, 0)), maximise=True
    )
    return volume(campaign.front()[["u", "v"]].to_numpy(copy=True)) / volume(best)


def stop(name: str, seed: int) -> list[float]:
    """When the rule fires, and the hypervolume then as a share of that at the end."""
    task = make_task(name) if name in TITLES else make_messy_task(name)
    inputs = {f"x{j}": Real(*ends) for j, ends in enumerate(task.bounds.T.tolist())}
    objectives = {f"y{j}": "min" for j in range(task.num_objectives)}

    def f(x: Mapping[str, float]) -> dict[str, float]:
        y = task.evaluate(task.bounds.new_tensor([list(x.values())]))[0]
        return dict(zip(objectives, y.tolist(), strict=True))

    campaign = Campaign(inputs, objectives, seed=seed)
    campaign.run(
        f,
        _LONGEST,
        4,
        progress=False,
        stop=lambda one: one.expected_gain() < _THRESHOLD,
    )
    count = len(campaign.trials)
    volumes = campaign.run(f, _LONGEST, 4, progress=False).trials.hypervolume.to_numpy()
    enough = int(np.argmax(volumes >= 0.99 * volumes[-1])) + 1
    return [count, enough, volumes[count - 1] / volumes[-1]]


def report(run: Run) -> Iterator[str]:
    kept = run.kept("campaigns")
    seeds = range(20 if run.full else 2)
    results = kept.study(mix, [(way, seed) for way in _WAYS for seed in seeds])
    shares = [[results[way, seed] for seed in seeds] for way in _WAYS]
    cells = [f"{spread(x)}, {min(x):.3f}" for x in shares]
    yield table(["mean (std), worst seed", *_WAYS], [["3 of 8 ingredients", *cells]])
    rows = []
    for name in _STOPPED if run.full else _STOPPED[:1]:
        runs = kept.study(stop, [(name, seed) for seed in seeds[:4]])
        count, enough, share = np.array([*runs.values()]).T
        cells = [
            f"{count.mean():.0f}",
            f"{enough.mean():.0f}",
            f"{share.mean():.1%}, {share.min():.1%}",
        ]
        rows.append([TITLES.get(name, name), *cells])
    yield table(
        ["problem", "stopped after", "99% came after", "share kept: mean, worst"], rows
    )

"""The fronts that three large batches buy, ours beside the peers'.

All results are kept in `results/plates.jsonl`. Delete a line to repeat its run.
"""

import time
from collections.abc import Callable, Iterator

import moocore
import numpy as np
import torch
from botorch.models.model import Model
from botorch.optim import optimize_acqf_discrete
from torch import Tensor

from benchmarks.loops import compile_botorchs_kernel, fit_botorchs_gp, make_criterion
from benchmarks.runner import Run
from benchmarks.studies import messy_problems, suite
from benchmarks.studies.contenders import make_optimizer
from benchmarks.studies.messy_problems import PLATE_TABLES, make_messy_task
from benchmarks.studies.suite import SYNTHETIC, TITLES, Task, make_task
from benchmarks.tables import table

_ROUNDS = 3
_SIZES = (24, 96)
# Past this many seconds a peer chooses no further point, and keeps what it has.
_TIME_LIMIT = 90
# Thompson sampling draws jointly at a random part of a larger table.
_MOST_DRAWN = 2000
_SEEDS = {"Optimizer": 20, "Thompson": 10, "qLogNParEGO": 2, "qLogNEHVI": 1}
_SEEDS["random"] = 20

# From the model, the features of all rows, the rows tried and their maximised
# outputs, and the reference point, the rows of a plate one after the other.
Chooser = Callable[[Model, Tensor, list[int], Tensor, Tensor], Iterator[int]]


def _task(name: str) -> Task:
    return make_task(name) if name in SYNTHETIC else make_messy_task(name)


def best_hypervolume(name: str) -> float:
    source = suite if name in SYNTHETIC else messy_problems
    return source.best_hypervolume(name)


def solve(name: str, method: str, q: int, seed: int) -> dict[str, float]:
    """The hypervolume, the evaluations that were made, and the seconds."""
    task = _task(name)
    torch.manual_seed(seed)
    if method == "qLogNEHVI":
        compile_botorchs_kernel()
    start = time.process_time()
    if method == "Optimizer":
        Y = _run_optimizer(task, q, seed)
    else:
        Y = _run_peer(task, method, q, deadline=start + _TIME_LIMIT)
    return {
        "volume": float(f"{task.hypervolume(Y.numpy()):.6g}"),
        "evaluations": len(Y),
        "seconds": round(time.process_time() - start, 2),
    }


def _run_optimizer(task: Task, q: int, seed: int) -> Tensor:
    optimizer = make_optimizer(task, seed)
    for _ in range(_ROUNDS):
        X = optimizer.ask(q, candidates=task.rows)
        optimizer.tell(X, task.evaluate(X))
    return optimizer.Y


def _run_peer(task: Task, method: str, q: int, deadline: float) -> Tensor:
    """A random plate, and then BoTorch's default GP with one column per category."""
    X = task.rows
    assert X is not None
    if method == "random":
        return task.evaluate(X[torch.randperm(len(X))[: _ROUNDS * q]])
    marks = [torch.nn.functional.one_hot(X[:, j].long()) for j in task.categories]
    features = torch.cat([X[:, list(task.steps)], *marks], 1)
    bounds = torch.stack(features.aminmax(dim=0))
    tried = torch.randperm(len(X))[:q].tolist()
    for _ in range(_ROUNDS - 1):
        Y = -task.evaluate(X[tried])
        model = fit_botorchs_gp(features[tried], Y, bounds)
        choices = _CHOOSERS[method](model, features, list(tried), Y, -task.ref_point)
        for _ in range(q):
            if time.process_time() > deadline:
                return task.evaluate(X[tried])
            tried.append(next(choices))
    return task.evaluate(X[tried])


@torch.no_grad()
def _by_thompson(
    model: Model, features: Tensor, tried: list[int], Y: Tensor, ref_point: Tensor
) -> Iterator[int]:
    """Each point adds the most hypervolume in a joint draw of its own."""
    order = torch.randperm(len(features))
    rows = order[~torch.isin(order, torch.tensor(tried))][:_MOST_DRAWN]
    draws = model.posterior(features[rows]).rsample(torch.Size([max(_SIZES)]))
    chosen: list[int] = []
    for draw in draws.numpy():
        known = np.vstack([Y.numpy(), draw[chosen]])
        known = moocore.filter_dominated(known, maximise=True)
        draw[chosen] = -np.inf
        leaders = np.flatnonzero(moocore.is_nondominated(draw, maximise=True))
        volumes = [
            moocore.hypervolume(np.vstack([known, y]), ref_point.numpy(), maximise=True)
            for y in draw[leaders]
        ]
        chosen.append(int(leaders[np.argmax(volumes)]))
        yield int(rows[chosen[-1]])


def _by_criterion(method: str) -> Chooser:
    def choose(
        model: Model, features: Tensor, tried: list[int], Y: Tensor, ref_point: Tensor
    ) -> Iterator[int]:
        seen = features[tried]
        pending = seen[:0]
        acqf = make_criterion(method, model, ref_point, seen, Y)
        while True:
            if method == "qLogNParEGO":
                # Each point has its own random weights.
                acqf = make_criterion(method, model, ref_point, seen, Y)
            if len(pending):
                acqf.set_X_pending(pending)
            avoid = torch.cat([seen, pending])
            x, _ = optimize_acqf_discrete(acqf, 1, features, 512, X_avoid=avoid)
            pending = torch.cat([pending, x])
            yield int(torch.cdist(x, features, p=1).argmin())

    return choose


_CHOOSERS: dict[str, Chooser] = {
    "Thompson": _by_thompson,
    "qLogNParEGO": _by_criterion("qLogNParEGO"),
    "qLogNEHVI": _by_criterion("qLogNEHVI"),
}


def report(run: Run) -> Iterator[str]:
    kept = run.kept("plates")
    pairs = [(name, q) for q in _SIZES for name in PLATE_TABLES]
    pairs += [(name, _SIZES[0]) for name in SYNTHETIC]
    pairs = pairs if run.full else pairs[:1]
    best = kept.study(best_hypervolume, [(name,) for name, _ in pairs])
    cases = {
        (name, q, method): [(name, method, q, seed) for seed in range(count)]
        for method, count in _SEEDS.items()
        for name, q in pairs
        if method == "Optimizer" or name in PLATE_TABLES
    }
    runs = kept.study(solve, [case for some in cases.values() for case in some])

    def cell(name: str, q: int, method: str) -> str:
        results = [runs[case] for case in cases.get((name, q, method), ())]
        if not results:
            return "-"
        shares = np.array([one["volume"] for one in results]) / best[name,]
        count = np.mean([one["evaluations"] for one in results])
        text = f"{shares.mean():.3f}, {shares.min():.2f}"
        return text if count == _ROUNDS * q else f"{text} ({count:.0f})"

    rows = [
        [TITLES.get(name, name), q, *(cell(name, q, method) for method in _SEEDS)]
        for name, q in pairs
    ]
    yield table(["mean, worst seed", "q", *_SEEDS], rows)

"""`LogMultiFidelityEHVI` beside BoTorch's two multi-fidelity criteria, on one model."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import moocore
import numpy as np
import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.multi_objective.hypervolume_knowledge_gradient import (
    _get_hv_value_function,
    qMultiFidelityHypervolumeKnowledgeGradient,
)
from botorch.acquisition.multi_objective.multi_fidelity import MOMF
from botorch.fit import fit_gpytorch_mll
from botorch.models import GenericDeterministicModel, ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions.multi_objective_multi_fidelity import (
    MOMFBraninCurrin,
    MOMFPark,
)
from botorch.utils.multi_objective.box_decompositions import (
    FastNondominatedPartitioning,
)
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import SumMarginalLogLikelihood
from torch import Tensor

from benchmarks.runner import Run
from benchmarks.tables import table
from benchmarks.timing import Timing, capped, median_timing, ratio, show
from botorch_ehvi3d import LogMultiFidelityEHVI, gen_candidates_trust_region

_PROBLEMS = {"MOMFBraninCurrin": MOMFBraninCurrin, "MOMFPark": MOMFPark}
_SEEDS = {"LogMultiFidelityEHVI": 10, "MOMF": 4, "HVKG": 2}
_COSTS = (3, 4, 6)
_NUM_INITIAL = 5
_NUM_BEFORE_TIMING = 12
_TIME_LIMIT = 150
_NUM_PARETO = 10
_REF_POINT = torch.zeros(2, dtype=torch.float64)


def cost(X: Tensor) -> Tensor:
    """From a tenth at the lowest fidelity, which is the last column, to 1."""
    return 10 ** (X[..., -1:] - 1)


def to_real(X: Tensor) -> Tensor:
    return torch.cat([X[..., :-1], torch.ones_like(X[..., -1:])], -1)


def _fit(X: Tensor, Y: Tensor) -> ModelListGP:
    gps = [SingleTaskGP(X, y, torch.full_like(y, 1e-6)) for y in Y.split(1, dim=1)]
    model = ModelListGP(*gps)
    fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
    return model


def _by_ehvi(model: ModelListGP, X: Tensor, Y: Tensor, bounds: Tensor) -> Tensor:
    acqf = LogMultiFidelityEHVI(
        model,
        _REF_POINT,
        X_baseline=X,
        target_fidelities={X.shape[1] - 1: 1.0},
        cost=cost,
    )
    return optimize_acqf(
        acqf, bounds, 1, 10, 512, gen_candidates=gen_candidates_trust_region
    )[0]


def _by_momf(model: ModelListGP, X: Tensor, Y: Tensor, bounds: Tensor) -> Tensor:
    """The fidelity is one more objective."""
    trust = X[:, -1:]
    ref_point = torch.zeros(3, dtype=torch.float64)
    acqf = MOMF(
        ModelListGP(*model.models, *_fit(X, trust).models),
        ref_point,
        FastNondominatedPartitioning(ref_point, torch.cat([Y, trust], 1)),  # type: ignore[arg-type]
        SobolQMCNormalSampler(torch.Size([128])),
        cost_call=cost,
    )
    return optimize_acqf(acqf, bounds, 1, 10, 512)[0]


def _by_hvkg(model: ModelListGP, X: Tensor, Y: Tensor, bounds: Tensor) -> Tensor:
    """With one restart and eight fantasies, as in BoTorch's tutorial."""
    d = X.shape[1]
    volume = _get_hv_value_function(model, _REF_POINT, use_posterior_mean=True)
    at_real = FixedFeatureAcquisitionFunction(volume, d, [d - 1], [1.0])
    _, current = optimize_acqf(at_real, bounds[:, :-1], _NUM_PARETO, 1, 512)
    acqf = qMultiFidelityHypervolumeKnowledgeGradient(
        model,
        _REF_POINT,
        target_fidelities={d - 1: 1.0},
        num_fantasies=8,
        num_pareto=_NUM_PARETO,
        current_value=current,
        cost_aware_utility=InverseCostWeightedUtility(GenericDeterministicModel(cost)),
        project=to_real,
    )
    return optimize_acqf(acqf, bounds, 1, 1, 512)[0]


_METHODS = {"LogMultiFidelityEHVI": _by_ehvi, "MOMF": _by_momf, "HVKG": _by_hvkg}


def _volume_of_pick(
    f: Callable[[Tensor], Tensor], predict: Callable[[Tensor], Tensor], bounds: Tensor
) -> float:
    """The true hypervolume of those of many real settings that are predicted best."""
    X = to_real(draw_sobol_samples(bounds, 8192, 1, seed=0)[:, 0])
    is_picked = moocore.is_nondominated(predict(X).numpy(), maximise=True)
    Y = f(X[is_picked]).numpy()
    return moocore.hypervolume(Y, ref=_REF_POINT.numpy(), maximise=True)


@torch.no_grad()
def _means(model: ModelListGP, X: Tensor) -> Tensor:
    return torch.cat([model.posterior(part).mean for part in X.split(512)])


def solve(name: str, method: str, seed: int) -> dict[str, Any]:
    """The share of the hypervolume at each cost that it reaches in time."""
    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    f = _PROBLEMS[name](negate=True)
    bounds = f.get_buffer("bounds")
    best = _volume_of_pick(f, f, bounds)
    X = draw_sobol_samples(bounds, _NUM_INITIAL, 1, seed=seed)[:, 0]
    shares: list[float] = []
    seconds: list[float] = []
    while len(shares) < len(_COSTS) and sum(seconds) < _TIME_LIMIT:
        model = _fit(X, f(X))
        start = time.process_time()
        x = _METHODS[method](model, X, f(X), bounds)
        seconds.append(time.process_time() - start)
        X = torch.cat([X, x])
        while len(shares) < len(_COSTS) and cost(X).sum() > _COSTS[len(shares)]:
            shares.append(_volume_of_pick(f, partial(_means, model), bounds) / best)
    return {"shares": shares}


def time_proposals(name: str, num_seeds: int) -> list[Timing]:
    """Each method's median time on one model of Sobol runs. The methods take turns."""
    warnings.simplefilter("ignore")
    f = _PROBLEMS[name](negate=True)
    bounds = f.get_buffer("bounds")
    X = draw_sobol_samples(bounds, _NUM_BEFORE_TIMING, 1, seed=0)[:, 0]
    model = _fit(X, f(X))
    _by_ehvi(model, X, f(X), bounds)  # Loads the kernels.

    def propose(method: str, seed: int) -> Timing:
        torch.manual_seed(seed)
        start = time.perf_counter()
        _METHODS[method](model, X, f(X), bounds)
        return Timing(time.perf_counter() - start, None)

    rounds = [[propose(method, s) for method in _METHODS] for s in range(num_seeds)]
    return [median_timing(timings) for timings in zip(*rounds, strict=True)]


def report(run: Run) -> Iterator[str]:
    counts = _SEEDS if run.full else {"LogMultiFidelityEHVI": 1, "MOMF": 1}
    rows = []
    cases = [
        (name, method, seed)
        for name in _PROBLEMS
        for method, count in counts.items()
        for seed in range(count)
    ]
    runs = run.kept("fidelity_peers").study(solve, cases)
    for name in _PROBLEMS:
        for method, count in counts.items():
            results = [runs[name, method, seed] for seed in range(count)]
            cells = []
            for i in range(len(_COSTS)):
                shares = [x["shares"][i] for x in results if len(x["shares"]) > i]
                cell = f"{np.mean(shares):.3f}, {min(shares):.2f}" if shares else "-"
                cells.append(
                    cell if len(shares) == count else f"{cell} ({len(shares)})"
                )
            rows.append([name, method, *cells])
    titles = [f"at a cost of {x}" for x in _COSTS]
    yield table(["mean, worst seed", "criterion", *titles], rows)

    rows = []
    for name in _PROBLEMS:
        ours, *peers = capped(time_proposals, name, 3 if run.full else 1, seconds=900)
        cells = [f"{show(peer)}, {ratio(peer, ours)}" for peer in peers]
        rows.append([name, show(ours), *cells])
    yield table(["a proposal", *_METHODS], rows)

"""What pending points, constraints and other models cost beside the plain case."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import MixedSingleTaskGP, ModelListGP, SingleTaskGP
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms.input import Log10, Warp
from botorch.models.utils.gpytorch_modules import (
    get_covar_module_with_dim_scaled_prior,
)
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.loops import fit_botorchs_gp
from benchmarks.runner import Run
from benchmarks.speed.acquisition import RAW_SAMPLES, RESTARTS, Case
from benchmarks.tables import by_columns, duration, significant, table
from botorch_ehvi3d import LogEHVI, LogNEHVI, gen_candidates_trust_region


def _take_turns(calls: dict[str, Callable], rounds: int) -> dict[str, float]:
    """Median seconds after a round of warm-up; each round has its own seed."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for seed in range(rounds + 1):
        for name, call in calls.items():
            torch.manual_seed(seed)
            start = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(runs[1:]) for name, runs in times.items()}


def _maximise(acqf: LogEHVI | LogNEHVI, case: Case) -> Tensor:
    return optimize_acqf(
        acqf,
        case.bounds,
        1,
        RESTARTS,
        RAW_SAMPLES,
        gen_candidates=gen_candidates_trust_region,
    )[0]


def _proposals(case: Case) -> dict[str, Callable]:
    def propose(model: Model, **options: object) -> Tensor:
        model.train().eval()
        acqf = LogEHVI(model, case.ref_point, **({"Y": case.Y} | options))  # type: ignore[arg-type]
        return _maximise(acqf, case)

    def propose_on_sampled_fronts() -> Tensor:
        model.train().eval()
        return _maximise(LogNEHVI(model, case.ref_point, X), case)

    X = case.X
    model = case.model()
    kernel = get_covar_module_with_dim_scaled_prior(6, torch.Size([3]), False)
    matern = SingleTaskGP(X, case.Y, covar_module=kernel)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(matern.likelihood, matern))
    # About half of the front is feasible.
    Y = torch.cat([case.Y, (X[:, :2] - 0.5).square().sum(1, keepdim=True)], 1)
    limited = fit_botorchs_gp(X, Y, case.bounds)
    pending = case.propose("LogEHVI", model, 2)
    return {
        "plain": partial(propose, model),
        "two pending points": partial(propose, model, X_pending=pending),
        "`LogNEHVI`": propose_on_sampled_fronts,
        "one constraint": partial(propose, limited, Y=Y, constraints={3: (None, 0.16)}),
        "a Matern kernel": partial(propose, matern),
    }


def _fully_bayesian(X: Tensor, y: Tensor) -> SaasFullyBayesianSingleTaskGP:
    """The time does not depend on the values of the 16 draws."""
    model = SaasFullyBayesianSingleTaskGP(X, y)
    sizes = {"lengthscale": (1, 6), "outputscale": (), "mean": (), "noise": (1,)}
    draws = {name: 0.1 + torch.rand(16, *size).to(X) for name, size in sizes.items()}
    model.load_mcmc_samples(draws)
    return model


def _models(X: Tensor, Y: Tensor) -> dict[str, Model]:
    columns = Y.split(1, dim=1)
    every = list(range(X.shape[1]))
    levels = torch.cat([X[:, :-1], (3 * X[:, -1:]).floor()], 1)
    return {
        "`SingleTaskGP`": SingleTaskGP(X, Y),
        "fully Bayesian SAAS": ModelListGP(*(_fully_bayesian(X, y) for y in columns)),
        "MAP-SAAS ensemble": ModelListGP(
            *(EnsembleMapSaasSingleTaskGP(X, y) for y in columns)
        ),
        "`MixedSingleTaskGP`": MixedSingleTaskGP(levels, Y, [-1]),
        "`Warp`": SingleTaskGP(X, Y, input_transform=Warp(len(every), every)),
        "`Log10`": SingleTaskGP(X, Y, input_transform=Log10(every)),
    }


def report(run: Run) -> Iterator[str]:
    case = Case(3, 200, spread=0.6)
    rounds = 9 if run.full else 3
    rows = []
    for one in [Case(3, 200), case]:
        times = _take_turns(_proposals(one), rounds)
        plain = times.pop("plain")
        ratios = [f"{significant(seconds / plain, 2)}x" for seconds in times.values()]
        rows.append([str(one.front_size()), duration(plain), *ratios])
    yield table(["front", "plain", *times], rows)

    X = case.X[:60]
    Y = case.Y[:60]
    columns = []
    points = case.X[60:70, None].clone().requires_grad_()

    def step(acqf: LogEHVI) -> None:
        for _ in range(10):
            torch.autograd.grad(acqf(points).sum(), points)

    for name, model in _models(X, Y).items():
        make = partial(LogEHVI, model, case.ref_point, Y=Y)
        calls = {"fast": make(), "general": make(fast_posterior=False)}
        fast, general = _take_turns(
            {key: partial(step, acqf) for key, acqf in calls.items()}, rounds
        ).values()
        gain = f"{significant(general / fast, 2)}x"
        columns.append([name, duration(fast / 10), gain])
    yield by_columns(["model", "fast posterior", "over `model.posterior`"], columns)

"""`qLogNEHVI` beside BoTorch's class of that name, on the same arguments."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective, logei
from botorch.acquisition.multi_objective.multi_output_risk_measures import (
    MultiOutputExpectation,
)
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.transforms import Bilog
from botorch.models.transforms.input import InputPerturbation
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_normal_samples
from gpytorch.constraints import Interval
from gpytorch.kernels import RQKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.loops import compile_botorchs_kernel
from benchmarks.runner import Run
from benchmarks.speed.acquisition import RAW_SAMPLES, RESTARTS, Case
from benchmarks.tables import table
from benchmarks.timing import Timing, capped, median_timing, ratio, show
from botorch_ehvi3d import gen_candidates_trust_region, qLogNEHVI

_THEIRS = "BoTorch"
_OURS = "ours"
_OUR_MAXIMISER = "ours, with our maximiser"


def _bent(Z: Tensor, X: Tensor | None = None) -> Tensor:
    return Z - 0.1 * Z.roll(1, -1).square()


def _setups(X: Tensor, Y: Tensor) -> dict[str, Callable[[], tuple[SingleTaskGP, dict]]]:
    errors = 0.02 * draw_sobol_normal_samples(6, 8, dtype=X.dtype, seed=0)
    heat = (X[:, :2] - 0.5).square().sum(1, keepdim=True)
    limited = {
        "objective": IdentityMCMultiOutputObjective([0, 1, 2]),
        "constraints": [lambda Z: Z[..., 3] - 0.16],
    }
    composite = {"objective": GenericMCMultiOutputObjective(_bent)}
    kernel = RQKernel(
        ard_num_dims=6,
        batch_shape=torch.Size([3]),
        lengthscale_constraint=Interval(0.05, 20.0),
        alpha_constraint=Interval(0.5, 10.0),
    )
    return {
        "identity": lambda: (SingleTaskGP(X, Y), {}),
        "a constraint": lambda: (SingleTaskGP(X, torch.cat([Y, heat], 1)), limited),
        "multi-fidelity": lambda: (
            SingleTaskMultiFidelityGP(X, Y, data_fidelities=[5]),
            {},
        ),
        "composite": lambda: (SingleTaskGP(X, Y), composite),
        "robust mean of 8": lambda: (
            SingleTaskGP(X, Y, input_transform=InputPerturbation(errors)),
            {"objective": MultiOutputExpectation(8)},
        ),
        "`RQKernel`": lambda: (SingleTaskGP(X, Y, covar_module=kernel), {}),
        "`Bilog`": lambda: (SingleTaskGP(X, Y, outcome_transform=Bilog()), {}),
    }


def _measure(case: Case, name: str, rounds: int) -> tuple[str, list[Timing]]:
    warnings.simplefilter("ignore")
    compile_botorchs_kernel()
    torch.manual_seed(0)
    model, options = _setups(case.X, case.Y)[name]()
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

    def propose(side: str, seed: int) -> Timing:
        kind: Any = logei.qLogNoisyExpectedHypervolumeImprovement
        kind = kind if side == _THEIRS else qLogNEHVI
        search = gen_candidates_trust_region if side == _OUR_MAXIMISER else None
        torch.manual_seed(seed)
        model.train().eval()
        start = time.perf_counter()
        acqf = kind(model, case.ref_point, case.X, prune_baseline=True, **options)
        x, _ = optimize_acqf(
            acqf, case.bounds, 1, RESTARTS, RAW_SAMPLES, gen_candidates=search
        )
        return Timing(time.perf_counter() - start, x.tolist())

    sides = _THEIRS, _OURS, _OUR_MAXIMISER
    timings = [[propose(side, seed) for side in sides] for seed in range(rounds + 1)]
    acqf = qLogNEHVI(model, case.ref_point, case.X, **options)
    route = "exact" if acqf.is_exact else "sampled"
    route += "" if acqf.uses_fast_posterior else ", by `model.posterior`"
    return route, [median_timing(runs[1:]) for runs in zip(*timings, strict=True)]


def report(run: Run) -> Iterator[str]:
    case = Case(3, 60)
    rows = []
    for name in _setups(case.X, case.Y):
        found = capped(_measure, case, name, 5 if run.full else 1, seconds=900)
        if isinstance(found, Exception):
            rows.append([name, str(found), "-", "-", "-"])
            continue
        route, (theirs, *ours) = found
        gains = [f"{show(x)}, {ratio(theirs, x)}" for x in ours]
        rows.append([name, route, show(theirs), *gains])
    yield table(["set-up", "route", _THEIRS, _OURS, _OUR_MAXIMISER], rows)

"""A plain BoTorch loop with BoTorch's fit and criteria, or with ours."""

import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.acquisition.multi_objective.logei import (
    qLogExpectedHypervolumeImprovement,
    qLogNoisyExpectedHypervolumeImprovement,
)
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.optim.optimize import optimize_acqf_list
from botorch.utils.multi_objective.box_decompositions import (
    FastNondominatedPartitioning,
)
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_ehvi3d import (
    LogEHVI,
    LogNEHVI,
    fit_gp,
    gen_candidates_trust_region,
    qLogAEHVI,
    qLogPolarEHVI,
)

PEERS = ("qLogEHVI", "qLogNEHVI")


class Round(NamedTuple):
    """All data so far, and the seconds spent so far."""

    X: Tensor
    Y: Tensor
    fitting: float
    acquisition: float


def fit_botorchs_gp(X: Tensor, Y: Tensor, bounds: Tensor) -> SingleTaskGP:
    model = SingleTaskGP(X, Y, input_transform=Normalize(X.shape[1], bounds=bounds))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def make_criterion(
    method: str, model: Model, ref_point: Tensor, X: Tensor, Y: Tensor
) -> AcquisitionFunction:
    """Outputs after the objectives are constraints that hold at 0 or above."""
    m = len(ref_point)
    constrained = range(m, Y.shape[1])
    limits = dict.fromkeys(constrained, (0.0, None))
    if method == "LogEHVI":
        return LogEHVI(model, ref_point, Y=Y, constraints=limits)
    if method == "LogNEHVI":
        return LogNEHVI(model, ref_point, X, constraints=limits)
    if method == "qLogAEHVI":
        return qLogAEHVI(model, ref_point, Y=Y, constraints=limits, incremental=True)
    if method == "qLogPolarEHVI":
        return qLogPolarEHVI(model, ref_point, Y=Y, constraints=limits)
    options: dict[str, Any] = {}
    if constrained:
        options["objective"] = IdentityMCMultiOutputObjective(list(range(m)))
        options["constraints"] = [lambda Z, i=i: -Z[..., i] for i in constrained]
    if method == "qLogNEHVI":
        return qLogNoisyExpectedHypervolumeImprovement(
            model, ref_point, X, prune_baseline=True, **options
        )
    if method == "qLogNParEGO":
        return qLogNParEGO(model, X, prune_baseline=True, **options)
    if method == "qLogEHVI":
        boxes: Any = FastNondominatedPartitioning(
            ref_point, Y[(Y[:, m:] >= 0).all(1), :m]
        )
        return qLogExpectedHypervolumeImprovement(model, ref_point, boxes, **options)
    raise ValueError(f"There is no method {method!r}.")


@cache
def compile_botorchs_kernel() -> None:
    """qLogEHVI compiles C++ on first use, which no timing should include."""
    X = torch.eye(2, dtype=torch.float64)
    for method in PEERS:
        make_criterion(method, SingleTaskGP(X, X), -X[0] - 1, X, X)(X[:1] / 2)


def run_loop(
    f: Callable[[Tensor], Tensor],
    bounds: Tensor,
    ref_point: Tensor,
    method: str,
    *,
    q: int,
    num_initial: int,
    budget: int,
    seed: int,
    noisy: bool = False,
) -> Iterator[Round]:
    """Maximise the batched `f`, yielding the start and then each batch."""
    if method in PEERS:
        compile_botorchs_kernel()
    is_peer = method in (*PEERS, "qLogNParEGO")
    method = "LogNEHVI" if noisy and method == "LogEHVI" else method
    torch.manual_seed(seed)
    sobol = draw_sobol_samples(bounds, max(budget, num_initial), 1, seed=seed)[:, 0]
    X = sobol[:num_initial]
    Y = f(sobol[:num_initial])
    fitting = 0.0
    acquisition = 0.0
    yield Round(X, Y, fitting, acquisition)
    while (size := min(q, budget - len(X))) > 0:
        if method == "Sobol":
            batch = sobol[len(X) : len(X) + size]
        else:
            start = time.perf_counter()
            fit = fit_botorchs_gp if is_peer else partial(fit_gp, noisy=noisy)
            model = fit(X, Y, bounds)
            fitted = time.perf_counter()
            build = partial(make_criterion, method, model, ref_point, X, Y)
            # BoTorch's criteria are faster on a few raw samples at a time.
            options = {"maxiter": 200, "init_batch_limit": 32 if is_peer else 512}
            effort: dict[str, Any] = {
                "num_restarts": 10,
                "raw_samples": 512,
                "options": options,
            }
            if not is_peer:
                effort["gen_candidates"] = gen_candidates_trust_region
            if method == "qLogNParEGO":
                # Each point has its own random weights.
                criteria = [build() for _ in range(size)]
                batch, _ = optimize_acqf_list(criteria, bounds, **effort)
            else:
                batch, _ = optimize_acqf(
                    build(), bounds, size, sequential=True, **effort
                )
            fitting += fitted - start
            acquisition += time.perf_counter() - fitted
        X = torch.cat([X, batch])
        Y = torch.cat([Y, f(batch)])
        yield Round(X, Y, fitting, acquisition)

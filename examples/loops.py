"""A plain BoTorch loop in which only the acquisition function is exchanged."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.acquisition.multi_objective.logei import (
    qLogExpectedHypervolumeImprovement,
    qLogNoisyExpectedHypervolumeImprovement,
)
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.utils.multi_objective.box_decompositions import (
    FastNondominatedPartitioning,
)
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_ehvi3d import LogEHVI, LogNEHVI, qLogAEHVI


class Round(NamedTuple):
    """All data so far, and the seconds spent so far."""

    X: Tensor
    Y: Tensor
    fitting: float
    acquisition: float


def fit_model(
    X: Tensor, Y: Tensor, bounds: Tensor, start: SingleTaskGP | None = None
) -> SingleTaskGP:
    """BoTorch's default GP, fitted from scratch or from an earlier model.

    The latter is faster, but can stay for good in a poor early optimum.
    """
    model = SingleTaskGP(X, Y, input_transform=Normalize(X.shape[1], bounds=bounds))
    if start is not None:
        model.load_state_dict(dict(start.named_parameters()), strict=False)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def make_criterion(
    method: str, model: SingleTaskGP, ref_point: Tensor, X: Tensor, Y: Tensor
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
        return qLogAEHVI(model, ref_point, Y=Y, constraints=limits)
    options: dict[str, Any] = {}
    if constrained:
        options["objective"] = IdentityMCMultiOutputObjective(list(range(m)))
        options["constraints"] = [lambda Z, i=i: -Z[..., i] for i in constrained]
    if method == "qLogNEHVI":
        return qLogNoisyExpectedHypervolumeImprovement(
            model, ref_point, X, prune_baseline=True, **options
        )
    if method == "qLogEHVI":
        boxes: Any = FastNondominatedPartitioning(
            ref_point, Y[(Y[:, m:] >= 0).all(1), :m]
        )
        return qLogExpectedHypervolumeImprovement(model, ref_point, boxes, **options)
    raise ValueError(f"There is no method {method!r}.")


def compile_botorchs_kernel() -> None:
    """qLogEHVI compiles C++ on first use, which no timing should include."""
    X = torch.eye(2, dtype=torch.float64)
    for method in ("qLogEHVI", "qLogNEHVI"):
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
    num_restarts: int = 10,
    raw_samples: int = 512,
    warm_start: bool = False,
) -> Iterator[Round]:
    """Maximise the batched `f`, yielding the start and then each batch."""
    if method in ("qLogEHVI", "qLogNEHVI"):
        compile_botorchs_kernel()
    torch.manual_seed(seed)
    sobol = draw_sobol_samples(bounds, max(budget, num_initial), 1, seed=seed)[:, 0]
    X, Y = sobol[:num_initial], f(sobol[:num_initial])
    model, fitting, acquisition = None, 0.0, 0.0
    yield Round(X, Y, fitting, acquisition)
    while (size := min(q, budget - len(X))) > 0:
        if method == "Sobol":
            batch = sobol[len(X) : len(X) + size]
        else:
            start = time.perf_counter()
            model = fit_model(X, Y, bounds, model if warm_start else None)
            fitted = time.perf_counter()
            batch, _ = optimize_acqf(
                make_criterion(method, model, ref_point, X, Y),
                bounds,
                size,
                num_restarts,
                raw_samples,
                options={"maxiter": 200},
                sequential=True,
            )
            fitting += fitted - start
            acquisition += time.perf_counter() - fitted
        X, Y = torch.cat([X, batch]), torch.cat([Y, f(batch)])
        yield Round(X, Y, fitting, acquisition)

"""Arguments for BoTorch's four Monte Carlo classes, drawn at random."""

import random
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from botorch import models
from botorch.acquisition.multi_objective import multi_output_risk_measures as risks
from botorch.acquisition.multi_objective.objective import (
    GenericMCMultiOutputObjective,
    IdentityMCMultiOutputObjective,
    WeightedMCMultiOutputObjective,
)
from botorch.models import transforms
from botorch.models.ensemble import EnsembleModel
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms.input import InputPerturbation
from botorch.utils.multi_objective.box_decompositions import (
    FastNondominatedPartitioning,
)
from gpytorch import kernels
from torch import Tensor

from botorch_ehvi3d import fit_gp

# Every model has three inputs, and four outputs between 1 and 3.
_D = 3
_O = 4
_NUM_PERTURBATIONS = 3


def _truth(X: Tensor) -> Tensor:
    a, b, c = X.unbind(-1)
    waves = [3 * a + c, 2 + 3 * a - b, 5 * b, 4 * c + a]
    return 2 + torch.stack(waves, -1).sin()


class Members(EnsembleModel):
    """Eight distortions of the truth."""

    def __init__(self, weights: Tensor | None = None) -> None:
        super().__init__(weights)
        self._num_outputs = _O
        self.tilts = 0.2 * torch.randn(8, _D, _O, dtype=torch.float64)

    def forward(self, X: Tensor) -> Tensor:
        return _truth(X).unsqueeze(-3) + X.unsqueeze(-3) @ self.tilts


def _each(make: Callable[[Tensor, Tensor], Any]) -> Callable[[Tensor, Tensor], Any]:
    return lambda X, Y: models.ModelListGP(*(make(X, y) for y in Y.split(1, 1)))


def _with(**makers: Callable[[], Any]) -> Callable[[Tensor, Tensor], Any]:
    def make(X: Tensor, y: Tensor) -> Any:
        return models.SingleTaskGP(X, y, **{key: f() for key, f in makers.items()})

    return _each(make)


def _multi_task(X: Tensor, Y: Tensor) -> Any:
    tasks = torch.arange(_O).repeat_interleave(len(X)).unsqueeze(1)
    rows = torch.cat([X.repeat(_O, 1), tasks], 1)
    return models.MultiTaskGP(rows, Y.T.reshape(-1, 1), -1)


def _partly_known(X: Tensor, Y: Tensor) -> Any:
    known = models.GenericDeterministicModel(lambda X: _truth(X)[..., -1:])
    return models.ModelList(*_with()(X, Y[:, :-1]).models, known)


def _perturbed(X: Tensor, Y: Tensor) -> Any:
    shifts = 0.05 * torch.randn(_NUM_PERTURBATIONS, _D, dtype=X.dtype)
    return models.SingleTaskGP(X, Y, input_transform=InputPerturbation(shifts))


MODELS: dict[str, Callable[[Tensor, Tensor], Any]] = {
    "one GP": models.SingleTaskGP,
    "list": _with(),
    "known noise": lambda X, Y: models.SingleTaskGP(X, Y, torch.full_like(Y, 0.02)),
    "Normalize": _with(input_transform=lambda: transforms.Normalize(_D)),
    "Warp": _with(input_transform=lambda: transforms.Warp(_D, [0, 1])),
    "Log": _with(outcome_transform=transforms.Log),
    "Bilog": _with(outcome_transform=transforms.Bilog),
    "active_dims": _with(covar_module=lambda: kernels.RBFKernel(active_dims=(2, 0))),
    "sum": _with(covar_module=lambda: kernels.MaternKernel() + kernels.RBFKernel()),
    "RQ": _with(covar_module=kernels.RQKernel),
    "MAP-SAAS": _each(lambda X, y: EnsembleMapSaasSingleTaskGP(X, y, num_taus=2)),
    "fit_gp": lambda X, Y: fit_gp(X, Y.clamp_min(1.6), noisy=True),
    "multi-task": _multi_task,
    "Kronecker": models.KroneckerMultiTaskGP,
    "partly known": _partly_known,
    "ensemble": lambda X, Y: Members(),
    "perturbed": _perturbed,
}


def _edited(Z: Tensor, X: Tensor) -> Tensor:
    Z[..., 0] *= 2
    Z -= 0.2
    return Z


def _less_an_input(Z: Tensor, X: Tensor) -> Tensor:
    """BoTorch gives `X` no dimension for the members of a fully Bayesian model."""
    has_members = Z.ndim > X.ndim + 1
    return Z - (X.unsqueeze(-3) if has_members else X)[..., :1]


def _capped(Z: Tensor) -> Tensor:
    return Z.clamp(max=2.6)


# Of all outputs; the first ones are then taken.
OBJECTIVES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "line": lambda Z, X: 3 - 0.5 * Z,
    "in place": _edited,
    "composite": lambda Z, X: Z - 0.2 * Z.roll(1, -1).square(),
    "mixed": lambda Z, X: Z + 0.3 * Z[..., -1:],
    "reads X": _less_an_input,
    "cap": lambda Z, X: _capped(Z),
    "cap under vmap": lambda Z, X: torch.vmap(_capped)(Z),
    "distance": lambda Z, X: -(Z - 2.4).abs(),
}

CONSTRAINTS: dict[str, Callable[[Tensor], Tensor]] = {
    "upper": lambda Z: Z[..., 3] - 2.3,
    "lower": lambda Z: 2 * (1.7 - Z[..., 3]),
    "other output": lambda Z: 1.8 - Z[..., 2],
    "on an objective": lambda Z: Z[..., 0] - 2.7,
    "product": lambda Z: Z[..., 2] * Z[..., 3] - 5,
    "batch mean": lambda Z: (Z[..., 3].mean(-1, True) - 2.3).expand(Z.shape[:-1]),
}


def _probability(Z: Tensor) -> Tensor:
    return torch.sigmoid(3 * (Z[..., 3] - 2))


class Setup(NamedTuple):
    """A class's name and arguments, with candidates and words that describe them.

    Attributes:
        later_pending: For `set_X_pending`, once the class is built.
    """

    name: str
    arguments: dict[str, Any]
    later_pending: Tensor | None
    candidates: Tensor
    words: list[str]


def draw_setup(seed: int) -> Setup:
    """It seeds torch."""
    choose = random.Random(seed).choice
    torch.manual_seed(seed)
    X = torch.rand(8, _D, dtype=torch.float64)
    Y = _truth(X) + 0.05 * torch.randn(len(X), _O)
    kind = choose(list(MODELS))
    model = MODELS[kind](X, Y).eval()
    is_noisy = choose([False, True])
    name = f"q{choose(['', 'Log'])}{'Noisy' if is_noisy else ''}"
    name += "ExpectedHypervolumeImprovement"
    # BoTorch decomposes a noisy front of three objectives too slowly for many draws.
    m = 2 if is_noisy else choose([2, 3])

    objective_name, objective = _draw_objective(choose, m, kind == "perturbed")
    with torch.no_grad():
        draws = model.posterior(X).rsample().flatten(end_dim=-3)[0]
        seen = objective(draws, X=X)
    ref_point = seen.amin(0) - 0.3 * seen.std(0)
    arguments = {
        "model": model,
        "ref_point": ref_point.tolist(),
        "objective": objective,
    }
    if is_noisy:
        arguments["X_baseline"] = X[:4]
        arguments |= choose(
            [
                {},
                {},
                {"incremental_nehvi": False},
                {"cache_pending": False},
                {"max_iep": 1},
            ]
        )
    else:
        arguments["partitioning"] = FastNondominatedPartitioning(ref_point, seen[:3])
    words = [kind, objective_name]
    if kind != "perturbed":
        words += _add_constraints(choose, arguments)

    q = choose([1, 1, 2, 3])
    candidates = torch.rand(4, q, _D, dtype=X.dtype)
    is_cached = is_noisy and not arguments.keys() & {"cache_pending", "max_iep"}
    # BoTorch takes other pending points of a noisy class only after it is built.
    first = choose([0, 0, 1, 2]) if is_cached or not is_noisy else 0
    pending = torch.rand(first, _D, dtype=X.dtype)
    if first:
        arguments["X_pending"] = pending
    later: Any = choose([None, None, torch.cat([pending, torch.rand(1, _D).to(X)])])
    may_have_batches = not is_noisy or "cache_pending" in arguments
    if may_have_batches and choose([True, False, False, False]):
        later = torch.rand(len(candidates), 1, _D, dtype=X.dtype)
    shape = None if later is None else tuple(later.shape[:-1])
    words += [f"q = {q}", f"{first} pending and then {shape}"]
    words += sorted(
        arguments.keys() & {"incremental_nehvi", "cache_pending", "max_iep"}
    )
    return Setup(name, arguments, later, candidates, words)


def _draw_objective(choose: Callable, m: int, is_perturbed: bool) -> tuple[str, Any]:
    outputs = list(range(m))
    identity = IdentityMCMultiOutputObjective(outputs)
    if is_perturbed:
        mean = risks.MultiOutputExpectation(_NUM_PERTURBATIONS, identity)
        worst = risks.MultiOutputWorstCase(_NUM_PERTURBATIONS, identity)
        return choose([("robust mean", mean), ("worst case", worst)])
    name = choose(["identity"] * 3 + ["weighted"] * 2 + list(OBJECTIVES))
    if name == "identity":
        return name, identity
    if name == "weighted":
        weights = torch.tensor([2.0, -0.5, 1.0], dtype=torch.float64)[:m]
        return name, WeightedMCMultiOutputObjective(weights, outputs)
    function: Callable = OBJECTIVES[name]
    return name, GenericMCMultiOutputObjective(lambda Z, X: function(Z, X)[..., :m])


def _add_constraints(choose: Callable, arguments: dict[str, Any]) -> list[str]:
    names = [choose([*CONSTRAINTS, "probability"]) for _ in range(choose([0, 1, 1, 2]))]
    if not names:
        return []
    arguments["constraints"] = [CONSTRAINTS.get(name, _probability) for name in names]
    etas = [choose([1e-3, 1e-3, 0.03, 0.5]) for _ in names]
    fats = [None if name == "probability" else choose([False, True]) for name in names]
    arguments["eta"] = torch.tensor(etas) if len(names) > 1 else etas[0]
    arguments["fat"] = fats
    return [f"{names} with eta {etas} and fat {fats}"]

"""BoTorch's usual multi-objective set-ups, in which only the import differs.

Each runs a short loop on BoTorch's own models with SciPy's maximiser. It prints the
time that the criterion took, and the true front of the evaluated points.
"""

import argparse
import importlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.acquisition.multi_objective.multi_output_risk_measures import (
    MultiOutputExpectation,
)
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.transforms.input import InputPerturbation
from botorch.optim import optimize_acqf
from botorch.test_functions.multi_objective import C2DTLZ2, BraninCurrin
from botorch.test_functions.multi_objective_multi_fidelity import MOMFBraninCurrin
from botorch.utils.multi_objective import is_non_dominated
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from botorch.utils.sampling import draw_sobol_normal_samples, draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

MODULES = {
    "ours": "botorch_ehvi3d",
    "botorch": "botorch.acquisition.multi_objective.logei",
}


@dataclass
class Setup:
    """`measure` gives the model's outputs, and `truth` the objectives that count."""

    d: int
    ref_point: list[float]
    measure: Callable[[Tensor], Tensor]
    truth: Callable[[Tensor], Tensor]
    model: Callable[[Tensor, Tensor], SingleTaskGP] = SingleTaskGP
    criterion: dict[str, Any] = field(default_factory=dict)
    fixed: dict[int, Any] | None = None


def noisy() -> Setup:
    problem = BraninCurrin(negate=True)

    def measure(X: Tensor) -> Tensor:
        return problem(X) + torch.randn(len(X), 2) * X.new_tensor([15.0, 0.6])

    return Setup(2, [-18.0, -6.0], measure, problem)


def constrained() -> Setup:
    problem = C2DTLZ2(dim=4, num_objectives=2, negate=True)

    def measure(X: Tensor) -> Tensor:
        return torch.cat([problem(X), -problem.evaluate_slack(X)], -1)

    def truth(X: Tensor) -> Tensor:
        return problem(X).where(problem.evaluate_slack(X) >= 0, -1.1)

    criterion = {
        "objective": IdentityMCMultiOutputObjective([0, 1]),
        "constraints": [lambda Z: Z[..., 2]],
    }
    return Setup(4, [-1.1, -1.1], measure, truth, criterion=criterion)


def composite() -> Setup:
    """Three readings of a curve should match two profiles that conflict."""
    times = torch.tensor([0.5, 1.0, 2.0], dtype=torch.float64)
    profiles = times.new_tensor([[1.2, 0.8, 0.4], [0.7, 0.7, 0.7]])

    def measure(X: Tensor) -> Tensor:
        return 2 * X[:, :1] * (-2 * X[:, 1:2] * times).exp() + X[:, 2:] / 2

    def misfits(Z: Tensor, X: Tensor | None = None) -> Tensor:
        return -(Z.unsqueeze(-2) - profiles).square().sum(-1)

    criterion = {"objective": GenericMCMultiOutputObjective(misfits)}
    return Setup(
        3, [-0.5, -0.5], measure, lambda X: misfits(measure(X)), criterion=criterion
    )


def robust() -> Setup:
    """The mean over eight errors in setting the inputs."""
    problem = BraninCurrin(negate=True)
    errors = 0.02 * draw_sobol_normal_samples(2, 8, dtype=torch.float64, seed=0)

    def model(X: Tensor, Y: Tensor) -> SingleTaskGP:
        return SingleTaskGP(X, Y, input_transform=InputPerturbation(errors))

    def truth(X: Tensor) -> Tensor:
        return problem((X.unsqueeze(1) + errors).clamp(0, 1)).mean(1)

    criterion = {"objective": MultiOutputExpectation(len(errors))}
    return Setup(2, [-18.0, -6.0], problem, truth, model, criterion)


def multi_fidelity() -> Setup:
    """The start has all fidelities, in the last input. New points have the highest."""
    problem = MOMFBraninCurrin(negate=True)

    def model(X: Tensor, Y: Tensor) -> SingleTaskGP:
        return SingleTaskMultiFidelityGP(X, Y, data_fidelities=[2])

    def truth(X: Tensor) -> Tensor:
        return problem(X).where(X[:, 2:] == 1, 0.0)

    return Setup(3, [0.0, 0.0], problem, truth, model, fixed={2: 1.0})


SETUPS = {
    make.__name__: make
    for make in (noisy, constrained, composite, robust, multi_fidelity)
}


def optimise(setup: Setup, source: str, rounds: int, seed: int) -> tuple[Tensor, float]:
    """The evaluated points, and the seconds that proposing them took."""
    criterion = importlib.import_module(
        MODULES[source]
    ).qLogNoisyExpectedHypervolumeImprovement
    bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64).repeat(1, setup.d)
    torch.manual_seed(seed)
    X = draw_sobol_samples(bounds, 2 * setup.d + 2, 1, seed=seed)[:, 0]
    Y = setup.measure(X)
    seconds = 0.0
    for _ in range(rounds):
        model = setup.model(X, Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        baseline = X.clone()
        for column, value in (setup.fixed or {}).items():
            baseline = baseline[baseline[:, column] == value]
        start = time.perf_counter()
        acqf = criterion(
            model, setup.ref_point, baseline if len(baseline) else X, **setup.criterion
        )
        batch, _ = optimize_acqf(
            acqf, bounds, 2, 10, 512, fixed_features=setup.fixed, sequential=True
        )
        seconds += time.perf_counter() - start
        X = torch.cat([X, batch])
        Y = torch.cat([Y, setup.measure(batch)])
    return X, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("setups", nargs="*", help=f"any of {', '.join(SETUPS)}")
    parser.add_argument("--classes", choices=[*MODULES, "both"], default="both")
    parser.add_argument("--rounds", type=int, default=8, help="of two points each")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if unknown := set(args.setups) - SETUPS.keys():
        parser.error(f"there is no set-up {sorted(unknown)}; see --help")

    for name in args.setups or SETUPS:
        setup = SETUPS[name]()
        for source in MODULES if args.classes == "both" else [args.classes]:
            # Either side may compile something in its first round.
            optimise(setup, source, 1, args.seed)
            X, seconds = optimise(setup, source, args.rounds, args.seed)
            Y = setup.truth(X)
            ref_point = X.new_tensor(setup.ref_point)
            front = Y[is_non_dominated(Y) & (ref_point < Y).all(1)]
            volume = DominatedPartitioning(ref_point, Y).compute_hypervolume()
            print(f"{name}, {source}: {seconds:.1f} s, hypervolume {volume:.4g}")
            print(*(f"({a:.3g}, {b:.3g})" for a, b in sorted(front.tolist())), "\n")


if __name__ == "__main__":
    main()

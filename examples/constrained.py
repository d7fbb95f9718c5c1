"""C2-DTLZ2: only three patches of the front are feasible."""

import argparse
from typing import Any

import torch
from botorch.test_functions.multi_objective import C2DTLZ2
from moocore import hypervolume

from botorch_ehvi3d import Optimizer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--budget", type=int, default=50, help="evaluations in all")
budget = parser.parse_args().budget

problem: Any = C2DTLZ2(dim=4, num_objectives=2)


def simulate(x: torch.Tensor) -> torch.Tensor:
    """Two objectives, then a slack that is at least 0 where the point is feasible."""
    return torch.cat([problem(x), problem.evaluate_slack(x[None])[0]])


optimizer = Optimizer(
    problem.bounds,
    num_objectives=2,
    maximize=False,
    ref_point=problem.ref_point,
    constraints={2: (0.0, None)},
    seed=0,
).run(simulate, budget, q=2)

volume = hypervolume(optimizer.pareto_Y.numpy(), ref=problem.ref_point.numpy())
print(f"{(optimizer.Y[:, 2] >= 0).sum()} of {len(optimizer.Y)} points are feasible.")
print(f"Their hypervolume is {volume / problem.max_hv:.1%} of the best possible.")

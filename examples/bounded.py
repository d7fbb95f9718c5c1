"""TEHVI on ZDT1, whose objectives are known never to fall below 0.

A GP does not know that, so EHVI counts improvements that cannot happen.
"""

import argparse
import math

from problems import make_problem

from botorch_ehvi3d import Optimizer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--budget", type=int, default=30, help="evaluations in all")
budget = parser.parse_args().budget

problem = make_problem("zdt1", dim=4)
for name, limits in (("EHVI", None), ("TEHVI", [[0.0, 0.0], [1.0, math.inf]])):
    optimizer = Optimizer(
        problem.bounds,
        num_objectives=2,
        strategy="ehvi",
        maximize=False,
        ref_point=problem.ref_point,
        objective_bounds=limits,
        seed=0,
    ).run(problem, budget)
    print(f"{name}: {problem.hypervolume(optimizer.Y):.1%} of the true hypervolume")

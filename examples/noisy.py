"""Branin-Currin with noisy observations, by LogNEHVI in a BoTorch loop."""

import argparse
from typing import Any

import torch
from botorch.optim import optimize_acqf
from botorch.test_functions.multi_objective import BraninCurrin
from botorch.utils.sampling import draw_sobol_samples
from moocore import hypervolume

from botorch_ehvi3d import LogNEHVI, fit_gp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--budget", type=int, default=38, help="evaluations in all")
budget = parser.parse_args().budget

torch.manual_seed(0)
problem: Any = BraninCurrin(noise_std=[3.0, 0.15])
X = draw_sobol_samples(problem.bounds, 6, 1).squeeze(1)
Y = problem(X)
while len(X) < budget:
    model = fit_gp(X, Y, problem.bounds, noisy=True, maximize=False)
    acqf = LogNEHVI(model, problem.ref_point, X_baseline=X, maximize=False)
    q = min(4, budget - len(X))
    batch, _ = optimize_acqf(acqf, problem.bounds, q, 10, 256, sequential=True)
    X = torch.cat([X, batch])
    Y = torch.cat([Y, problem(batch)])
    true_Y = problem.evaluate_true(X).numpy()
    share = hypervolume(true_Y, ref=problem.ref_point.numpy()) / problem.max_hv
    print(f"{len(X)} evaluations: {share:.1%} of the best noise-free hypervolume")

"""Fronts, fitted models and measurements that many tests share."""

import copy
import math
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import moocore
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from hypothesis import HealthCheck, Phase, settings

from botorch_ehvi3d.criteria.outcomes import OutcomeMap
from botorch_ehvi3d.integrals.box_sums import BoxSum
from botorch_ehvi3d.integrals.link import Link

ROOT = Path(__file__).parents[1]
BOUNDS = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def make_link(o, sign=0, offset=0, floor=-math.inf, ceiling=math.inf):
    fields = (sign, offset, floor, ceiling)
    return Link(
        torch.stack([torch.as_tensor(x, dtype=torch.float64).expand(o) for x in fields])
    )


def make_factors(link, bounds=None, targets=None, constraints=None, maximize=True):
    outcomes = OutcomeMap(link.fields.shape[1], None, maximize, constraints, targets)
    return outcomes.after(link, bounds).factors()


def log_integral(factors, mean, std, boxes, is_chance=False):
    """For `c x 1 x o` moments."""
    return BoxSum(factors, boxes, is_chance=is_chance, log=True)(mean, std[:, 0])


def sphere(n, m):
    """`n` mutually non-dominated points."""
    points = torch.randn(n, m, dtype=torch.float64).abs()
    return points / points.norm(dim=1, keepdim=True)


def tied(n, m):
    """Points with ties, duplicates, dominated rows and rows on the origin's planes."""
    return (sphere(n, m) * 5).round() / 5


def hypervolume(Y, ref_point):
    return moocore.hypervolume(Y.numpy(), ref=ref_point, maximise=True)


def bumps(X, num_outputs=3):
    """Smooth, conflicting outputs of three inputs, between -1 and 1."""
    centres = tensor([[0.2, 0.2, 0.5], [0.8, 0.3, 0.4], [0.5, 0.9, 0.6], [0.5] * 3])
    distances = (X.unsqueeze(-2) - centres[:num_outputs]).square().sum(-1)
    return 2 * torch.exp(-2.5 * distances) - 1


def fit(model):
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 15}})
    return model


@cache
def _fitted(num_outputs, n, noise):
    with torch.random.fork_rng([]), torch.enable_grad():
        torch.manual_seed(1)
        X = rand(n, 3)
        Y = bumps(X, num_outputs) + noise * torch.randn(n, num_outputs)
        Yvar = torch.full_like(Y, noise**2) if noise else None
        model = SingleTaskGP(X, Y, Yvar, input_transform=Normalize(3, bounds=BOUNDS))
        return fit(model), X, Y


def fitted(num_outputs=3, n=14, noise=0.0):
    """A fresh copy of a fitted GP with its data."""
    return copy.deepcopy(_fitted(num_outputs, n, noise))


def value_and_gradient(function, X):
    X = X.clone().requires_grad_()
    value = function(X)
    return value.detach(), torch.autograd.grad(value.sum(), X)[0]


def run_python(*args, cwd=ROOT):
    """Run a fresh interpreter and return what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, args)], cwd=cwd, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def seeded(count, **options):
    """Hypothesis' settings for the same `count` examples in every run."""
    return settings(
        max_examples=count * int(os.environ.get("MORE_EXAMPLES", "1")),
        derandomize=True,
        database=None,
        deadline=None,
        # Shrinking a failure would take minutes of fits.
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
        **options,
    )

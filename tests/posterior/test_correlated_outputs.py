import warnings
from functools import cache

import numpy as np
import pytest
import torch
from botorch.exceptions import BotorchWarning
from botorch.models import KroneckerMultiTaskGP, ModelList, MultiTaskGP, SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.utils.sampling import draw_sobol_normal_samples
from scipy.optimize import lsq_linear
from torch.testing import assert_close

from botorch_ehvi3d import EHVI, TEHVI, LogEHVI, PoI, decompose, qLogPolarEHVI
from botorch_ehvi3d.posterior.tracking import read_model
from tests.helpers import bumps, rand, tensor, value_and_gradient

REF = [-1.0] * 3
FACTORS = {
    "kronecker": [[0.6, 0.1, 0], [-0.4, 0.3, 0], [0.3, 0.2, 0.2]],
    "multi-task": [[0.6, 0.1, 0.1], [0.5, 0.3, 0.1], [0.3, 0.2, 0.4]],
}
kinds = pytest.mark.parametrize("kind", FACTORS)


@cache
def correlated(kind):
    torch.manual_seed(0)
    X = rand(10, 3)
    Y = bumps(X)
    if kind == "kronecker":
        transforms = {
            "input_transform": Normalize(3),
            "outcome_transform": Standardize(3),
        }
        model = KroneckerMultiTaskGP(X, Y, **transforms)
        tasks, kernel = (
            model.covar_module.task_covar_module,
            model.covar_module.data_covar_module,
        )
    else:
        column = torch.arange(3.0).repeat_interleave(len(X)).unsqueeze(1)
        model = MultiTaskGP(
            torch.cat([X.repeat(3, 1), column], 1), Y.T.reshape(-1, 1), -1
        )
        kernel, tasks = model.covar_module.kernels
    tasks.initialize(covar_factor=tensor(FACTORS[kind]), var=tensor([0.05] * 3))
    kernel.lengthscale = 0.4
    return model.eval(), X, Y


def by_sampling(model, x, Y, ref_point, is_far=False, m=3):
    """EHVI and PoI from draws of the outputs, in which a third may be a constraint."""
    (mean,), (covariance,) = read_model(model, allow_fast=False).correlated(x)
    root = torch.linalg.cholesky(covariance.detach())
    z = draw_sobol_normal_samples(3, 2**16, dtype=torch.float64, seed=0)
    shift = 0 * mean
    if is_far:
        # Draws around the likeliest outcome past the reference point, weighted back.
        inverse, gap = (
            root.inverse().numpy(),
            (tensor(ref_point) - mean).detach().numpy(),
        )
        shift = tensor(inverse @ lsq_linear(inverse, np.zeros(3), (gap, np.inf)).x)
    draws, weights = mean + (z + shift) @ root.T, (-z @ shift - shift @ shift / 2).exp()
    boxes = decompose(Y, ref_point)
    sides = draws[:, None, :m].minimum(boxes.upper) - boxes.lower
    gains = sides.clamp_min(0).prod(2).sum(1) * (draws[:, m:] <= 0).all(1)
    return (weights * gains).mean().item(), (weights * (gains > 0)).mean().item()


@kinds
def test_the_shortcut_has_the_models_own_moments(kind):
    model, X = correlated(kind)[0], rand(4, 3)
    fast, general = (read_model(model, allow_fast=x).correlated for x in (True, False))
    assert type(fast) is not type(general)
    assert_close(fast(X), general(X))
    draws = model.posterior(X[:1]).rsample(torch.Size([20_000]))[:, 0]
    covariance = fast(X)[1][0]
    assert_close(draws.T.cov(), covariance, rtol=0, atol=0.05 * covariance.max().item())


@kinds
def test_one_point_near_the_front_is_right_and_gets_no_warning(kind):
    (model, _, Y), X = correlated(kind), rand(100, 1, 3)
    with warnings.catch_warnings():
        warnings.simplefilter("error", BotorchWarning)
        values, chances = EHVI(model, REF, Y=Y)(X), PoI(model, REF, Y=Y)(X)
        limited = EHVI(model, REF[:2], Y=Y, constraints={2: (None, 0)})(X)
    for i in values.topk(30).indices[::12]:
        expected = by_sampling(model, X[i], Y, REF)
        assert (values[i].item(), chances[i].item()) == pytest.approx(
            expected, rel=0.02
        )
    for i in limited.topk(12).indices[::8]:
        expected = by_sampling(model, X[i], Y[Y[:, 2] <= 0, :2], REF[:2], m=2)[0]
        assert limited[i].item() == pytest.approx(expected, rel=0.02)


@kinds
def test_the_log_is_right_in_the_tails(kind):
    (model, _, Y), X, ref_point = correlated(kind), rand(60, 1, 3), [0.9, 0.5, 0.5]
    logs, slopes = value_and_gradient(LogEHVI(model, ref_point, Y=Y), X)
    rows = ((logs < -10) & (logs > -100)).nonzero()[:5, 0]
    assert len(rows) == 5
    assert slopes.isfinite().all()
    for x, log in zip(X[rows], logs[rows], strict=True):
        expected = by_sampling(model, x, Y, ref_point, is_far=True)[0]
        assert log.item() == pytest.approx(
            torch.tensor(expected, dtype=log.dtype).log().item(), abs=0.3
        )


def test_a_correlated_model_within_a_list():
    (model, X, Y), probes = correlated("kronecker"), rand(5, 1, 3)
    joined = ModelList(SingleTaskGP(X, Y[:, :1]), model)
    acqf = LogEHVI(joined, REF, Y=Y, objective_indices=[1, 2, 3])
    assert_close(acqf(probes), LogEHVI(model, REF, Y=Y)(probes), rtol=0, atol=0.1)


@pytest.mark.parametrize(
    ("build", "q", "message"),
    [
        (lambda m, X, Y: qLogPolarEHVI(m, REF, Y=Y), 1, "treats them as independent"),
        (
            lambda m, X, Y: TEHVI(m, REF, Y=Y, objective_bounds=[REF, [1] * 3]),
            1,
            "independent",
        ),
    ],
)
def test_what_is_still_approximate_is_named_once(build, q, message):
    with pytest.warns(BotorchWarning, match=f"correlated.*{message}") as heard:
        acqf = build(*correlated("kronecker"))
        results = [value_and_gradient(acqf, rand(3, q, 3)) for _ in range(2)]
    assert sum("approximation" in str(one.message) for one in heard) == 1
    assert all(x.isfinite().all() for x in results[0])

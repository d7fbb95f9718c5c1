import botorch
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import MixedSingleTaskGP, SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_ehvi3d.integrations._default_gp import NewtonMLL
from tests.helpers import bumps, rand


def log_density_after_fit(model, mll_class):
    mll = fit_gpytorch_mll(mll_class(model.likelihood, model))
    assert not mll.training
    assert not hasattr(model, "custom_fit")
    mll.train()
    return mll(model(*model.train_inputs), model.train_targets) * 25


@pytest.mark.skipif(
    botorch.__version__.startswith("0.17"),
    reason="Only Ax uses this fit, and it needs the BoTorch that has `custom_fit`.",
)
@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("known", [False, True])
def test_the_fit_reaches_botorchs_own_optimum(m, known):
    X = rand(25, 3)
    Y = bumps(X, m) + 0.02 * torch.randn(25, m)
    variance = torch.full_like(Y, 4e-4) if known else None
    ours, theirs = (
        log_density_after_fit(
            SingleTaskGP(5 * X, Y, variance, input_transform=Normalize(3)), mll_class
        )
        for mll_class in (NewtonMLL, ExactMarginalLogLikelihood)
    )
    assert (ours - theirs).abs().max() < 0.1


def test_other_models_are_left_to_botorch():
    X = rand(8, 3)
    model = MixedSingleTaskGP(X, bumps(X, 1), [2])
    NewtonMLL(model.likelihood, model)
    assert not hasattr(model, "custom_fit")

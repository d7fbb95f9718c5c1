import math
import warnings

import pytest
import torch
from botorch.exceptions import BotorchWarning, UnsupportedError
from botorch.models import (
    GenericDeterministicModel,
    ModelList,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
)
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.transforms import Log
from torch.testing import assert_close

from botorch_ehvi3d import (
    EHVI,
    TEHVI,
    LogEHVI,
    LogNEHVI,
    decompose,
    functional,
    qLogAEHVI,
    select_batch,
)
from tests.helpers import bumps, rand, value_and_gradient

REF = [-1, -1]


def from_posterior(model, Y, X):
    posterior = model.posterior(X)
    std = posterior.variance.sqrt()
    return functional.ehvi(posterior.mean, std, decompose(Y, REF)).squeeze(-1)


def fully_bayesian(X, y, draws=3):
    model = SaasFullyBayesianSingleTaskGP(X, y)
    model.load_mcmc_samples(
        {
            "lengthscale": 0.3 + rand(draws, 1, 3),
            "outputscale": 0.5 + rand(draws),
            "mean": rand(draws) - 0.5,
            "noise": 0.01 + 0.01 * rand(draws, 1),
        }
    )
    return model.eval()


@pytest.mark.parametrize("mixed", [False, True])
def test_an_ensemble_is_the_mean_of_its_members(mixed):
    X, probes = rand(10, 3), rand(7, 1, 3)
    Y = bumps(X, 2)
    second = (SingleTaskGP if mixed else fully_bayesian)(X, Y[:, 1:])
    model = ModelListGP(fully_bayesian(X, Y[:, :1]), second)
    members = from_posterior(model, Y, probes)
    assert members.shape == (7, 3)
    assert_close(EHVI(model, REF, Y=Y)(probes), members.mean(1))
    assert_close(LogEHVI(model, REF, Y=Y)(probes), members.mean(1).log())
    approximate = qLogAEHVI(model, REF, Y=Y, X_pending=probes[0])
    for acqf in (LogNEHVI(model, REF, X, X_pending=probes[0]), approximate):
        value, gradient = value_and_gradient(acqf, probes)
        assert value.shape == (7,)
        assert gradient.isfinite().all()
    assert len(select_batch(approximate, rand(30, 3), 3).unique()) == 3


@pytest.mark.parametrize("pending", [False, True])
def test_a_batched_model_gives_each_of_its_models_values(pending):
    X, probes = rand(2, 10, 3), rand(5, 2, 1, 3)
    Y = bumps(X, 2)
    options = {"Y": Y[0], "X_pending": rand(2, 3) if pending else None}
    values = LogEHVI(SingleTaskGP(X, Y), REF, **options)(probes)
    for i in range(2):
        alone = LogEHVI(SingleTaskGP(X[i], Y[i]), REF, **options)
        assert_close(values[:, i], alone(probes[:, i]))


def test_a_deterministic_objective_is_certain():
    X, probes = rand(10, 3), rand(7, 1, 3)
    Y = torch.cat([bumps(X, 1), X[:, :1]], 1)
    gp = SingleTaskGP(X, Y[:, :1])
    model = ModelList(gp, GenericDeterministicModel(lambda x: x[..., :1]))
    with warnings.catch_warnings():
        warnings.simplefilter("error", BotorchWarning)
        assert_close(EHVI(model, REF, Y=Y)(probes), from_posterior(model, Y, probes))
    value, gradient = value_and_gradient(LogNEHVI(model, REF, X), probes)
    assert value.isfinite().all()
    assert gradient.isfinite().all()


class OwnLog(Log):
    """A subclass may compute anything, so it is not taken for a log."""


def multi_task(X, Y):
    tasks = torch.arange(2.0).repeat_interleave(len(X)).unsqueeze(1)
    return MultiTaskGP(torch.cat([X.repeat(2, 1), tasks], 1), Y.T.reshape(-1, 1), -1)


def test_an_unknown_outcome_transform_is_sampled_or_refused():
    X, probes = rand(8, 3), rand(20, 1, 3)
    Y = bumps(X, 2) + 2
    known, unknown = (SingleTaskGP(X, Y, outcome_transform=x()) for x in (Log, OwnLog))
    exact, sampled = (EHVI(model, REF, Y=Y)(probes) for model in (known, unknown))
    assert_close(sampled, exact, rtol=0, atol=0.03 * exact.max().item())
    with pytest.raises(UnsupportedError, match="not Gaussian"):
        TEHVI(unknown, REF, Y=Y, objective_bounds=[[-math.inf] * 2, [math.inf] * 2])

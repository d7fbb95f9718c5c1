"""Log-warped models, against hypervolumes of their own posterior samples."""

import warnings

import moocore
import pytest
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import ChainedOutcomeTransform, Log, Standardize
from botorch.sampling import SobolQMCNormalSampler

from botorch_ehvi3d import EHVI, LogNEHVI, PoI, fit_gp
from tests.helpers import bumps, rand, tensor

pytestmark = pytest.mark.filterwarnings("ignore:Data .* is not standardized")

REF, LIMIT = [8.0, 0.1], 2.0
OPTIONS = {"maximize": [False, True], "constraints": {2: (None, LIMIT)}}


def chained(outputs=None):
    return ChainedOutcomeTransform(log=Log(outputs), standardize=Standardize(3))


MODELS = {
    "log": lambda X, Y: SingleTaskGP(X, Y, outcome_transform=Log()),
    "chained": lambda X, Y: SingleTaskGP(X, Y, outcome_transform=chained()),
    "list": lambda X, Y: ModelListGP(
        SingleTaskGP(X, Y[:, :1], outcome_transform=Log()),
        SingleTaskGP(X, Y[:, 1:2]),
        SingleTaskGP(X, Y[:, 2:], outcome_transform=Log()),
    ),
    "fit_gp": lambda X, Y: fit_gp(X, Y, maximize=[False, True, False]),
}


def data(n=16):
    X = rand(n, 3)
    return X, (2 * bumps(X) * tensor([-1, 0.5, -1])).exp()


def maximized(Z):
    return (Z[..., :2] * tensor([-1, 1])).where(Z[..., 2:] <= LIMIT, -99.0)


def mean_gain(before, new):
    volume = moocore.Hypervolume(ref=[-8, 0.1], maximise=True)
    pairs = zip(before.numpy(), torch.cat([before, new], 1).numpy(), strict=True)
    return sum(volume(both) - volume(old) for old, both in pairs) / len(new)


CASES = ["one", "pending", "batch", "noisy"]


@pytest.mark.parametrize(
    ("kind", "case"),
    [(kind, case) for i, kind in enumerate(MODELS) for case in CASES[i % 2 :: 2]],
)
@torch.no_grad()
def test_the_value_is_the_mean_gain_of_samples(kind, case):
    X, Y = data()
    model, probes = MODELS[kind](X, Y).eval(), rand(50, 1, 3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        acqf = EHVI(model, REF, Y=Y, **OPTIONS)
    assert acqf.uses_fast_posterior
    best = probes[acqf(probes).topk(2).indices, 0]
    earlier = {"pending": best[1:], "noisy": X}.get(case, X[:0])
    batch = best if case == "batch" else best[:1]
    posterior = model.posterior(torch.cat([earlier, batch]))
    if kind in ("log", "chained"):
        samples = SobolQMCNormalSampler(torch.Size([8192]), seed=0)(posterior)
    else:
        samples = posterior.rsample(torch.Size([20_000]))
    before, new = maximized(samples).split([len(earlier), len(batch)], 1)
    if case == "noisy":
        value = LogNEHVI(model, REF, X, **OPTIONS)(batch).exp()
    else:
        before = torch.cat([maximized(Y).expand(len(new), -1, -1), before], 1)
        acqf.set_X_pending(earlier)
        value = acqf(batch)
    assert float(value) == pytest.approx(mean_gain(before, new), rel=0.03)


@pytest.mark.parametrize("cls", [EHVI, PoI])
def test_a_log_on_some_outputs_is_a_list_of_logged_and_plain_ones(cls):
    (X, Y), probes = data(), rand(9, 1, 3)
    model = SingleTaskGP(X, Y, outcome_transform=chained([0, 2]))
    for fast in (True, False):
        acqf = cls(model, REF, Y=Y, fast_posterior=fast, **OPTIONS)
        assert acqf.uses_fast_posterior == fast
        parts = [
            SingleTaskGP(X, y, outcome_transform=transform)
            for y, transform in zip(Y.split(1, 1), map(single, [1, 0, 1]), strict=True)
        ]
        expected = cls(ModelListGP(*parts), REF, Y=Y, **OPTIONS)(probes)
        torch.testing.assert_close(acqf(probes), expected)


def single(is_logged):
    steps = {"log": Log()} if is_logged else {}
    return ChainedOutcomeTransform(**steps, standardize=Standardize(1))

"""Pending points, constraints and noise, against BoTorch's Monte Carlo classes."""

import math

import pytest
import torch
from botorch.acquisition.multi_objective import (
    IdentityMCMultiOutputObjective,
    qExpectedHypervolumeImprovement,
    qNoisyExpectedHypervolumeImprovement,
)
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import (
    FastNondominatedPartitioning,
)
from torch.testing import assert_close

from botorch_ehvi3d import EHVI, LogEHVI, LogNEHVI, LogPoI, LogTEHVI, qLogAEHVI
from botorch_ehvi3d.compiling.kernels import SWITCH
from botorch_ehvi3d.criteria import box_scoring
from botorch_ehvi3d.integrals import box_sums, gradients
from botorch_ehvi3d.model.fit_gp import fit_gp
from botorch_ehvi3d.posterior.sampling import _match_moments, sobol_normals
from tests.helpers import BOUNDS, bumps, fitted, rand, tensor, value_and_gradient

pytestmark = pytest.mark.filterwarnings("ignore:.*has known numerical issues")

REF = [-1.0, -1.0]
BAND = {2: (-0.5, 0.3)}
MONTE_CARLO_BAND = {
    "objective": IdentityMCMultiOutputObjective([0, 1]),
    "constraints": [lambda Z: -0.5 - Z[..., 2], lambda Z: Z[..., 2] - 0.3],
    "eta": 1e-6,
}


def sampler(count):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def assert_within_two_percent(values, truth):
    assert (values - truth).abs().max() <= 0.02 * truth.max()


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("num_pending", [0, 2])
@torch.no_grad()
def test_the_value_is_qehvis_gain_over_the_pending_points(
    fast, constrained, num_pending
):
    model, _, Y = fitted()
    probes = rand(40, 1, 3)
    ref, front, options = [-1.0] * 3, Y, {}
    if constrained:
        ref, options = REF, MONTE_CARLO_BAND
        front = Y[(Y[:, 2] >= -0.5) & (Y[:, 2] <= 0.3), :2]
    partitioning = FastNondominatedPartitioning(tensor(ref), front)

    def joint(X):
        args = model, ref, partitioning, sampler(8192)
        acqf = qExpectedHypervolumeImprovement(*args, **options)
        return torch.cat([acqf(part) for part in X.split(5)])

    # The most promising points are pending, so that they matter.
    pending = 0.98 * probes[joint(probes).topk(num_pending).indices, 0]
    truth = joint(torch.cat([pending.expand(40, -1, -1), probes], 1))
    if num_pending:
        truth -= joint(pending[None])
    acqf = EHVI(
        model,
        ref,
        Y=Y,
        X_pending=pending,
        constraints=BAND if constrained else None,
        fast_posterior=fast,
    )
    assert_within_two_percent(acqf(probes), truth)


@pytest.mark.parametrize("fast", [True, False])
def test_pending_points_are_worth_the_same_in_the_batch_and_in_sampled_fronts(
    monkeypatch, fast
):
    model, _, Y = fitted()
    probes, pending, results = rand(40, 1, 3), rand(3, 3), []
    options = {"X_pending": pending, "num_samples": 1024, "fast_posterior": fast}
    for limit in (0, math.inf):
        monkeypatch.setattr(box_scoring, "_FEW_SAMPLED_BOXES", limit)
        acqf = EHVI(model, [-1.0] * 3, Y=Y, **options)
        results.append(value_and_gradient(acqf, probes))
    (in_batch, by_batch), (sampled, by_samples) = results
    assert not torch.equal(in_batch, sampled)
    assert_within_two_percent(in_batch, sampled)
    assert (by_batch - by_samples).norm() < 0.02 * by_samples.norm()


@pytest.mark.parametrize(("count", "dim"), [(8, 3), (32, 12), (32, 100)])
def test_draws_have_their_true_moments_as_far_as_their_number_allows(count, dim):
    draws = _match_moments(sobol_normals(count, dim, 0, tensor([0.0])))
    covariance, identity = draws.T @ draws / count, torch.eye(dim).double()
    assert draws.mean(0).abs().max() < 1e-12
    assert_close(covariance if dim < count else covariance * identity, identity)


@pytest.mark.parametrize("constrained", [False, True])
@torch.no_grad()
def test_the_noisy_value_is_qnehvis(constrained):
    model, X, _ = fitted(3 if constrained else 2, noise=0.15)
    probes, pending = rand(30, 1, 3), rand(1, 3)
    theirs = qNoisyExpectedHypervolumeImprovement(
        model,
        REF,
        X,
        sampler(4096),
        X_pending=pending,
        **(MONTE_CARLO_BAND if constrained else {}),
    )
    for fast in (True, False):
        acqf = LogNEHVI(
            model,
            REF,
            X,
            X_pending=pending,
            constraints=BAND if constrained else None,
            num_samples=1024,
            fast_posterior=fast,
        )
        assert_within_two_percent(acqf(probes).exp(), theirs(probes))


def test_the_noisy_value_tends_to_ehvi_as_the_noise_vanishes():
    X, probes = rand(14, 3), rand(30, 1, 3)
    model = fit_gp(X, bumps(X, 2), BOUNDS)
    errors = []
    for noise in (1e-2, 1e-5, 1e-9):
        for member in model.models:
            member.likelihood.noise = noise
        exact = EHVI(model, REF, Y=bumps(X, 2))(probes)
        errors.append((LogNEHVI(model, REF, X)(probes).exp() - exact).abs().max())
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-5 * exact.max()


def test_pruning_drops_points_and_keeps_the_value():
    model, X, _ = fitted(2, noise=0.05)
    probes = rand(30, 1, 3)
    pruned = LogNEHVI(model, REF, X, num_samples=1024)
    whole = LogNEHVI(model, REF, X, num_samples=1024, prune_baseline=False)
    assert pruned.current_scorer()._scenarios.outcomes.shape[1] < len(X)
    assert_within_two_percent(pruned(probes).exp(), whole(probes).exp())


def test_values_repeat_and_follow_the_seed_and_the_pending_points():
    model, _, Y = fitted(2)
    probes, pending = rand(10, 1, 3), rand(2, 3)
    acqf = LogEHVI(model, REF, Y=Y)
    alone = acqf(probes)
    acqf.set_X_pending(pending)
    assert torch.equal(acqf(probes), acqf(probes))
    assert torch.equal(
        acqf(probes), LogEHVI(model, REF, Y=Y, X_pending=pending)(probes)
    )
    reseeded = LogEHVI(model, REF, Y=Y, X_pending=pending, seed=1)
    assert not torch.equal(acqf(probes), reseeded(probes))
    with pytest.raises(ValueError, match="`X_pending` holds NaN"):
        acqf.set_X_pending(math.nan * pending)
    assert torch.equal(acqf.X_pending, pending)
    acqf.X_pending = None
    assert torch.equal(acqf(probes), alone)


@pytest.mark.parametrize("fast", [True, False])
def test_repeated_and_already_observed_pending_points_break_nothing(fast):
    model, X, Y = fitted(2)
    point = tensor([[0.5, 0.25, 0.45]])
    probes = torch.cat([rand(20, 3), point, X[:1]]).unsqueeze(1)
    options = {"num_samples": 512, "fast_posterior": fast}
    for make in (
        lambda P: LogEHVI(model, REF, Y=Y, X_pending=P, **options),
        lambda P: LogNEHVI(model, REF, X, X_pending=P, **options),
    ):
        once = make(torch.cat([point, X[:1]]))(probes).exp()
        repeated = make(torch.cat([point, point, X[:1], X[:1]]))
        values, gradient = value_and_gradient(repeated, probes)
        assert gradient.isfinite().all()
        assert_within_two_percent(values.exp(), once)
        assert values[-2].exp() < 1e-4 * once.max()


def test_tiles_of_sampled_fronts_change_nothing(monkeypatch):
    monkeypatch.setenv(SWITCH, "0")
    model, X, _ = fitted(noise=0.1)
    acqf, probes = LogNEHVI(model, [-1] * 3, X, num_samples=16), rand(90, 1, 3)
    whole = value_and_gradient(acqf, probes)
    monkeypatch.setattr(gradients, "_TILE_SIZE", 3000)
    assert_close(value_and_gradient(acqf, probes), whole)


def test_a_sequential_batch_is_spread_out_and_beats_the_best_of_many_random_ones():
    model, _, Y = fitted(2)
    acqf = LogEHVI(model, REF, Y=Y)
    batch, _ = optimize_acqf(acqf, BOUNDS, 4, 4, 128, sequential=True)
    partitioning = FastNondominatedPartitioning(tensor(REF), Y)
    joint = qExpectedHypervolumeImprovement(model, REF, partitioning, sampler(256))
    assert torch.pdist(batch).min() > 0.03
    assert joint(batch) > joint(rand(100, 4, 3)).max()


CLASSES = [
    LogEHVI,
    LogPoI,
    qLogAEHVI,
    lambda *args, **kwargs: LogTEHVI(*args, objective_bounds=[REF, [1, 1]], **kwargs),
]


@pytest.mark.parametrize("cls", CLASSES)
def test_constraints_weight_by_feasibility_and_filter_the_front(cls):
    model, _, Y = fitted()
    probes = rand(10, 1, 3)
    feasible = Y[(Y[:, 2] >= -0.5) & (Y[:, 2] <= 0.3)]
    assert 0 < len(feasible) < len(Y)
    posterior = model.posterior(probes)
    z = (tensor([[-0.5, 0.3]]) - posterior.mean[..., 2]) / posterior.variance[
        ..., 2
    ].sqrt()
    probability = (0.5 * torch.erfc(z / math.sqrt(2))).diff().neg().squeeze(1)
    free = cls(model, REF, Y=feasible, objective_indices=[0, 1])(probes)
    weighted = cls(model, REF, Y=Y, constraints=BAND)(probes)
    assert_close(weighted.exp(), free.exp() * probability, rtol=1e-7, atol=1e-14)


@pytest.mark.parametrize("cls", [*CLASSES, LogNEHVI])
def test_with_no_feasible_point_the_search_heads_for_feasibility(cls):
    model, X, Y = fitted()
    # Far out of reach, so that the probability underflows everywhere.
    data = {"X_baseline": X} if cls is LogNEHVI else {"Y": Y}
    acqf = cls(model, REF, constraints={2: (40.0, None)}, **data)
    x, value = optimize_acqf(acqf, BOUNDS, 1, num_restarts=6, raw_samples=256)
    posterior = model.posterior(torch.cat([x, rand(200, 3)]))
    z = (posterior.mean[:, 2] - 40) / posterior.variance[:, 2].sqrt()
    assert -math.inf < value < -800
    assert z[0] >= z.max()


def test_infeasibility_alone_is_exact_without_the_plain_form(monkeypatch):
    model, _, Y = fitted()
    probes = rand(10, 1, 3).requires_grad_()
    monkeypatch.delattr(box_sums.BoxSum, "plain")
    acqf = LogEHVI(model, REF, Y=Y, constraints={2: (40.0, None)})
    free = LogEHVI(model, REF, Y=Y[:0], objective_indices=[0, 1])
    posterior = model.posterior(probes)
    z = (posterior.mean[:, 0, 2] - 40) / posterior.variance[:, 0, 2].sqrt()
    truth = free(probes) + torch.special.log_ndtr(z)
    assert truth.max() < -800
    expected = truth.detach(), *torch.autograd.grad(truth.sum(), probes)
    assert_close(value_and_gradient(acqf, probes), expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    ("constraints", "error", "message"),
    [
        ([lambda Z: Z[..., 2]], TypeError, r"constraints=\{2: \(None, 0.0\)\}"),
        ({2: lambda Z: Z}, TypeError, r"constraints=\{2: \(None, 0.0\)\}"),
        ({2: (1, 0)}, ValueError, "inverted"),
        ({5: (0, 1)}, ValueError, "`constraints` refers to outputs"),
    ],
)
def test_bad_constraints_are_shown_the_right_form(constraints, error, message):
    model, _, Y = fitted()
    with pytest.raises(error, match=message):
        LogEHVI(model, REF, Y=Y, constraints=constraints)

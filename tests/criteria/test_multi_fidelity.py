"""`LogMultiFidelityEHVI`, beside BoTorch's model conditioned on drawn readings."""

import copy
from functools import cache

import pytest
import torch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.objective import GenericMCObjective
from botorch.exceptions import UnsupportedError
from botorch.models import (
    AffineFidelityCostModel,
    GenericDeterministicModel,
    KroneckerMultiTaskGP,
    SingleTaskGP,
    SingleTaskMultiFidelityGP,
)
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.model_list_gp_regression import ModelListGP
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.utils.sampling import draw_sobol_normal_samples
from torch.testing import assert_close

from botorch_ehvi3d import LogMultiFidelityEHVI, LogNEHVI, gen_candidates_trust_region
from tests.helpers import (
    BOUNDS,
    bumps,
    fit,
    hypervolume,
    rand,
    tensor,
    value_and_gradient,
)

REF = [-1.0, -1.0]
COST = AffineFidelityCostModel({2: 1.0}, fixed_cost=0.1)
RUNS = tensor([[0.3, 0.1, 0.0], [0.9, 0.4, 0.5], [0.55, 0.3, 0.8]])


def to_real(X):
    return X.index_fill(-1, torch.tensor(2), 1.0)


@cache
def _data(num_outputs):
    with torch.random.fork_rng([]):
        torch.manual_seed(2)
        X = rand(10, 3)
    X[:, 2] = tensor([1.0] * 4 + [0.0, 0.5] * 3)
    Y = bumps(to_real(X), num_outputs) + 0.2 * (1 - X[:, 2:]) * X[:, :1]
    # The real results are exact, so that their front is known.
    variances = (1e-9 + 0.004 * (X[:, 2:] < 1).double()).expand_as(Y)
    gps = [
        fit(
            SingleTaskMultiFidelityGP(
                X, Y[:, [j]], variances[:, [j]], data_fidelities=[2]
            )
        )
        for j in range(num_outputs)
    ]
    return ModelListGP(*gps).eval(), X, Y


def data(num_outputs=2):
    return copy.deepcopy(_data(num_outputs))


def criterion(model, X, **options):
    given = {"X_baseline": X, "target_fidelities": {2: 1.0}, "cost": COST}
    return LogMultiFidelityEHVI(model, REF, **given | options)


@torch.no_grad()
def mean_gain(model, Y, run, read, count):
    """The mean improvement of the real mean at `run`, after readings at `read`."""
    posterior = model.posterior(read, observation_noise=True)
    normals = draw_sobol_normal_samples(posterior.mean.numel(), count // 2, seed=0)
    normals = torch.cat([normals, -normals]).double()
    readings = posterior.rsample_from_base_samples(
        torch.Size([count]), normals.view(count, *posterior.mean.shape)
    )
    noise = (posterior.variance - model.posterior(read).variance).expand_as(readings)
    # BoTorch takes this noise in standardised units.
    gps = [
        gp.condition_on_observations(
            read.expand(count, -1, -1),
            readings[..., [j]],
            noise=noise[..., [j]] / gp.outcome_transform.stdvs**2,
        )
        for j, gp in enumerate(model.models)
    ]
    after = ModelListGP(*gps)
    real = after.posterior(to_real(run[None]))
    chances = torch.special.ndtr(real.mean / real.variance.sqrt())[:, 0, 2:].prod(1)
    front = Y[:4, :2][(Y[:4, 2:] >= 0).all(1)]
    volumes = [hypervolume(torch.cat([front, y[:, :2]]), REF) for y in real.mean]
    return float(((tensor(volumes) - hypervolume(front, REF)) * chances).mean())


@pytest.mark.parametrize(
    ("run", "is_constrained"),
    [*((run, False) for run in RUNS), (RUNS[0], True), (tensor([0.1, 0.6, 0.0]), True)],
)
def test_a_cheap_run_is_worth_what_its_reading_adds(run, is_constrained):
    model, X, Y = data(2 + is_constrained)
    acqf = criterion(model, X, constraints={2: (0, None)} if is_constrained else None)
    # A reading at a real result's point is no news.
    before = mean_gain(model, Y, run, X[:1], 2)
    after = mean_gain(model, Y, run, run[None], 4096)
    worth = acqf(run[None]).exp().item() * COST(run[None]).item()
    assert worth == pytest.approx(after - before, rel=0.02)


def test_a_pending_cheap_run_counts_as_read():
    model, X, Y = data()
    run = RUNS[0]
    pending = run[None] + tensor([0.05, 0.05, 0.0])
    before = mean_gain(model, Y, run, pending, 8192)
    after = mean_gain(model, Y, run, torch.cat([pending, run[None]]), 8192)
    acqf = criterion(model, X, X_pending=pending, num_samples=1024)
    assert 0.1 * acqf(run[None]).exp().item() == pytest.approx(after - before, rel=0.05)
    assert acqf(run[None]) < criterion(model, X)(run[None]) - 0.1


def test_a_real_run_is_worth_its_ehvi_and_cheap_results_make_no_front():
    model, X, _ = data()
    runs = to_real(RUNS)
    acqf = criterion(model, X, X_pending=runs[:1], num_samples=64)
    plain = LogNEHVI(model, REF, X[:4], X_pending=runs[:1], num_samples=64)
    assert_close(acqf(runs[1:, None]), plain(runs[1:, None]) - tensor(1.1).log())


def test_a_pending_real_run_leaves_a_cheap_one_there_nothing_to_tell():
    model, X, _ = data()
    alone = criterion(model, X)(RUNS[:1])
    assert criterion(model, X, X_pending=to_real(RUNS[:1]))(RUNS[:1]) < alone - 10


@pytest.mark.parametrize("fast_posterior", [True, False])
def test_the_slope_is_that_of_the_value(fast_posterior, form):
    model, X, _ = data(3)
    acqf = criterion(
        model,
        X,
        constraints={2: (0, 0.9)},
        X_pending=X[4:5] / 2,
        num_samples=8,
        fast_posterior=fast_posterior,
    )
    runs = torch.cat([RUNS[1:], tensor([[0.4, 0.2, 0.98]])]).unsqueeze(1)
    direction = 1e-6 * rand(3)
    change = (acqf(runs + direction) - acqf(runs - direction)) / 2
    slopes = value_and_gradient(acqf, runs)[1][:, 0]
    assert_close(slopes @ direction, change.detach(), rtol=1e-4, atol=0.0)


@pytest.mark.parametrize(("fixed_cost", "is_real"), [(0.001, False), (3.0, True)])
@pytest.mark.parametrize("ours", [{}, {"gen_candidates": gen_candidates_trust_region}])
def test_a_continuous_fidelity_is_chosen_by_its_cost(fixed_cost, is_real, ours):
    model, X, _ = data()
    acqf = criterion(model, X, cost=AffineFidelityCostModel({2: 1.0}, fixed_cost))
    run, _ = optimize_acqf(acqf, BOUNDS, 1, 4, 256, **ours)
    assert run[0, 2] == 1.0 if is_real else run[0, 2] < 0.5


def test_a_level_close_to_the_target_is_still_cheap():
    _, X, Y = data()
    X[4:6] = X[:2] - tensor([0.0, 0.0, 0.01])
    X[6:8, 2] = 0.99
    model = SingleTaskGP(X, Y, torch.full_like(Y, 1e-6))
    values = criterion(model, X)(torch.stack([X[6:7], to_real(X[6:7])]))
    assert values[0] < values[1] - 3


def test_a_batch_of_levels_is_chosen_in_turn():
    model, X, _ = data()
    acqf = criterion(model, X)
    options = {"maxiter": 5}
    levels = [{2: 0.0}, {2: 1.0}]
    batch, value = optimize_acqf_mixed(acqf, BOUNDS, 2, 2, levels, 16, options)
    assert set(batch[:, 2].tolist()) <= {0.0, 1.0}
    second = criterion(model, X, X_pending=batch[:1])(batch[1:])
    assert_close(value.view(1), torch.logaddexp(acqf(batch[:1]), second))
    with pytest.raises(UnsupportedError, match="sequential=True"):
        optimize_acqf(acqf, BOUNDS, 2, 2, 8)


def test_all_forms_of_a_cost_agree():
    model, X, _ = data()
    in_logs = GenericDeterministicModel(lambda X: COST(X).log())
    from_logs = GenericMCObjective(lambda Y, X=None: Y.exp().squeeze(-1))
    forms = [
        InverseCostWeightedUtility(COST),
        InverseCostWeightedUtility(in_logs, cost_objective=from_logs),
        lambda X: 0.1 + X[..., 2],
    ]
    for cost in forms:
        values = criterion(model, X, cost=cost)(RUNS[:, None])
        assert_close(values, criterion(model, X)(RUNS[:, None]))


def test_an_ensemble_has_the_mean_of_its_members(form):
    _, X, Y = data()
    taus = tensor([0.1, 10.0])
    options = {"num_samples": 256, "X_pending": RUNS[2:]}

    def values(taus):
        gps = [
            EnsembleMapSaasSingleTaskGP(X, y, num_taus=len(taus), taus=taus)
            for y in Y.split(1, dim=1)
        ]
        for gp in gps:
            gp.covar_module.base_kernel.lengthscale = (taus**-0.5).view(-1, 1, 1)
        runs = torch.cat([RUNS[:2], to_real(RUNS[:1])]).unsqueeze(1)
        return criterion(ModelListGP(*gps), X, **options)(runs).exp()

    assert_close(
        values(taus), (values(taus[:1]) + values(taus[1:])) / 2, rtol=0.02, atol=0
    )


def test_it_follows_the_dtype_and_needs_no_real_result():
    model, X, _ = data()
    expected = criterion(model, X[4:])(RUNS[:, None])
    found = criterion(model.train().float(), X[4:].float())(RUNS[:, None].float())
    assert_close(found, expected.float(), rtol=0.0, atol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": lambda X: X[..., 2]}, "positive and finite"),
        ({"cost": lambda X: X}, "one cost for each point"),
        ({"cost": 0.1}, "Pass a cost model"),
        ({"target_fidelities": {}}, r"\{column: value\}"),
        ({"target_fidelities": {3: 1.0}}, "refers to columns"),
        ({"target_fidelities": {2: float("nan")}}, "finite number"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    model, X, _ = data()
    with pytest.raises((ValueError, TypeError), match=message):
        criterion(model, X, **options)


def test_correlated_outputs_are_refused():
    _, X, Y = data()
    with pytest.raises(UnsupportedError, match="independent Gaussian"):
        criterion(KroneckerMultiTaskGP(X, Y), X)

from functools import partial

import pytest
import torch
from botorch.acquisition import (
    ExpectedImprovement,
    PosteriorMean,
    qLogExpectedImprovement,
)
from botorch.generation.gen import gen_candidates_scipy
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from torch.testing import assert_close

from botorch_ehvi3d import EHVI, LogEHVI, fit_gp, gen_candidates_trust_region
from tests.helpers import BOUNDS, bumps, fitted, rand, tensor

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*has known numerical issues", "ignore:Optimization failed"
)
REF = [-1] * 3
optimize = partial(
    optimize_acqf,
    num_restarts=6,
    raw_samples=64,
    gen_candidates=gen_candidates_trust_region,
)


def criterion(kind=LogEHVI):
    model, _, Y = fitted()
    return kind(model, REF, Y=Y)


@pytest.mark.parametrize(
    ("make", "q"),
    [
        (criterion, 1),
        (criterion, 3),
        (partial(criterion, EHVI), 1),
        (lambda: ExpectedImprovement(fitted(1)[0], 1.2), 1),
        (lambda: PosteriorMean(fitted(1)[0]), 1),
        (lambda: qLogExpectedImprovement(fitted(1)[0], 0.8), 2),
    ],
)
def test_it_finds_what_scipy_does_and_loses_no_start(make, q):
    acqf, starts = make(), rand(8, q, 3)
    X, values = gen_candidates_trust_region(starts, acqf, 0.0, 1.0)
    # Both are local searches, and SciPy's long steps may strike lucky on one start.
    theirs = gen_candidates_scipy(starts, acqf, *BOUNDS)[1].quantile(0.75)
    assert_close(values, acqf(X))
    assert (values >= acqf(starts)).all()
    assert values.max() > theirs - 0.01 * theirs.abs()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_bounds_in_any_units(dtype):
    bounds, unit = tensor([[0, -1e9, 5], [1e-9, 1e9, 6]]), rand(25, 3)
    X, Y = torch.lerp(*bounds, unit).to(dtype), bumps(unit).to(dtype)
    acqf = LogEHVI(fit_gp(X, Y, bounds), REF, Y=Y)
    x, value = optimize(acqf, bounds.to(dtype), 1)
    assert x.dtype == dtype
    assert ((bounds.to(dtype)[0] <= x) & (x <= bounds.to(dtype)[1])).all()
    assert value >= acqf(torch.lerp(*bounds, rand(3000, 1, 3)).to(dtype)).max()


def test_fixed_features_hold_exactly_also_when_they_differ_by_start():
    acqf, values = criterion(), tensor([0.1, 0.7, 0.3])
    assert (optimize(acqf, BOUNDS, 2, fixed_features={-2: 0.37})[0][:, 1] == 0.37).all()
    X = gen_candidates_trust_region(
        rand(3, 1, 3), acqf, *BOUNDS, fixed_features={0: values}
    )[0]
    assert torch.equal(X[:, 0, 0], values)
    choices = [{0: 0.0}, {0: 0.5}]
    x, _ = optimize_acqf_mixed(
        acqf, BOUNDS, 1, 3, choices, 16, gen_candidates=gen_candidates_trust_region
    )
    assert {0: x[0, 0].item()} in choices


@pytest.mark.parametrize(
    "arguments",
    [
        {"inequality_constraints": [(torch.tensor([0, 1]), tensor([-1, -1]), -1.5)]},
        {"equality_constraints": [(torch.tensor([0, 1]), tensor([1, 1]), 0.5)]},
        {"options": {"method": "Powell", "with_grad": False, "maxiter": 1}},
        {"upper_bounds": None},
    ],
)
def test_scipy_takes_over_what_it_does_not_do(arguments):
    given = {"lower_bounds": BOUNDS[0], "upper_bounds": BOUNDS[1]} | arguments
    acqf, starts = criterion(), 0.5 * rand(2, 1, 3)
    assert_close(
        gen_candidates_trust_region(starts, acqf, **given),
        gen_candidates_scipy(starts, acqf, **given),
    )


@pytest.mark.parametrize("limit", [{"timeout_sec": 0}, {"options": {"maxiter": 0}}])
def test_a_limit_on_time_or_steps_stops_it(limit):
    acqf, start = PosteriorMean(fitted(1)[0]), rand(1, 3)
    assert_close(gen_candidates_trust_region(start, acqf, *BOUNDS, **limit)[0], start)


def test_a_sure_model_needs_no_sample_around_best_and_no_random_numbers():
    X = rand(80, 6)
    X[40:, 1:] *= 0.02
    Y = -torch.stack([X[:, 0], 1 - X[:, 0].sqrt() + 5 * X[:, 1:].sum(1)], 1)
    acqf, starts = LogEHVI(fit_gp(X, Y), [-1.1, -1.1], Y=Y), rand(6, 1, 6)
    state = torch.get_rng_state()
    values = gen_candidates_trust_region(starts, acqf, 0.0, 1.0)[1]
    assert torch.equal(state, torch.get_rng_state())
    on_the_front = rand(500, 1, 6) * torch.eye(6)[0]
    assert values.max() > acqf(on_the_front).max() - 0.5

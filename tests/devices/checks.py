"""Run by `test_devices.py`, with `CHECKED_DEVICE` set to "simulated" or "cuda"."""

import copy
import os
import re
from contextlib import nullcontext

import pytest
import torch
from botorch.models import SingleTaskGP
from torch.testing import assert_close

import botorch_ehvi3d as ours
from tests.criteria import test_monte_carlo as setups
from tests.helpers import (
    BOUNDS,
    ROOT,
    bumps,
    fitted,
    rand,
    sphere,
    value_and_gradient,
)

if os.environ["CHECKED_DEVICE"] == "simulated":
    from tests.devices.simulated import DEVICE, TRAFFIC
else:
    DEVICE, TRAFFIC = torch.device("cuda", 0), None

pytestmark = setups.pytestmark

REF, TWO, LIMITED = [-1.0, -1.0], {"objective_indices": [0, 1]}, {2: (-0.2, None)}
CRITERIA = {
    "EHVI": lambda m, X, Y: ours.EHVI(m, REF, Y=Y, constraints=LIMITED),
    "LogEHVI": lambda m, X, Y: ours.LogEHVI(
        m, REF, Y=Y, X_pending=X[:1] / 2, num_samples=8, **TWO
    ),
    "target": lambda m, X, Y: ours.LogEHVI(m, [-1, 1], Y=Y, targets={1: 0.3}, **TWO),
    "LogPoI": lambda m, X, Y: ours.LogPoI(m, Y=Y, **TWO),
    "LogTEHVI": lambda m, X, Y: ours.LogTEHVI(
        m, REF, Y=Y, objective_bounds=[REF, [9, 1]], **TWO
    ),
    "LogNEHVI": lambda m, X, Y: ours.LogNEHVI(m, REF, X, num_samples=16, **TWO),
    "qLogPolarEHVI": lambda m, X, Y: ours.qLogPolarEHVI(m, REF, Y=Y, **TWO),
    "qLogAEHVI": lambda m, X, Y: ours.qLogAEHVI(m, REF, Y=Y, constraints=LIMITED),
    "qLogEHVI": lambda m, X, Y: ours.qLogEHVI(
        m, REF, ours.SlicePartitioning(REF, Y[:, :2]), None, setups.FIRST_TWO
    ),
    "qLogNEHVI": lambda m, X, Y: ours.qLogNEHVI(
        m,
        REF,
        X,
        None,
        setups.generic(setups.composite),
        [lambda Z: Z[..., 2] ** 2 - 0.5],
    ),
}


def moved(model, X, Y):
    objects = copy.deepcopy(model).train(), X, Y
    return [x.to(DEVICE) for x in objects]


@pytest.fixture(scope="module")
def warped():
    _, X, Y = fitted(3, 14, 0.05)
    Y[:, 0] = (2 * Y[:, 0]).exp()
    return ours.fit_gp(X, Y, BOUNDS), X, Y


@pytest.mark.parametrize("make", CRITERIA.values(), ids=CRITERIA)
def test_a_criterion_agrees_with_the_cpu_and_has_little_traffic(make, warped):
    here, there, counts = make(*warped), make(*moved(*warped)), set()
    for x in rand(2, 1, 3), rand(5, 3, 3):
        found = value_and_gradient(there, x.to(DEVICE))
        assert found[0].device == found[1].device == DEVICE
        expected = value_and_gradient(here, x)
        assert_close(found, expected, check_device=False, rtol=1e-4, atol=1e-6)
    if TRAFFIC is None:
        return
    model, X, Y = moved(*warped)
    wide = torch.cat([Y, sphere(30, 3).to(Y)])
    for acqf, shape in (there, (5, 3, 3)), (make(model, X, wide), (520, 1, 3)):
        x = rand(*shape).to(DEVICE)
        value_and_gradient(acqf, x[:5])
        TRAFFIC.clear()
        value_and_gradient(acqf, x)
        counts.add((TRAFFIC["uploads"], TRAFFIC["waits"]))
    [(uploads, waits)] = counts
    assert uploads == 0
    assert 1 <= waits <= 3


@pytest.mark.parametrize("name", ["bilog", "correlated", "CVaR", "multi-fidelity"])
def test_other_models_agree_with_the_cpu(name):
    if name == "correlated" and TRAFFIC is not None:
        pytest.skip("GPyTorch needs sparse tensors, which are not simulated")
    make, objective, constraints, _ = setups.SETUPS[name]
    data, x = make(), rand(2, 2, 3)
    values = [
        ours.qLogNEHVI(model, REF, X[:4], None, own, constraints)(x.to(X))
        for (model, X, _), own in (
            (data, objective),
            (moved(*data), copy.deepcopy(objective).to(DEVICE)),
        )
    ]
    assert_close(*values, check_device=False, rtol=1e-4, atol=1e-6)


def test_the_worth_of_cheap_runs_agrees_with_the_cpu():
    data = fitted(3, 14, 0.05)
    x = rand(6, 1, 3)
    x[:2, 0, 2] = 1.0
    found = []
    for model, X, _ in data, moved(*data):
        acqf = ours.LogMultiFidelityEHVI(
            model,
            REF,
            X_baseline=torch.cat([X[:, :2], (X[:, 2:] > 0.5).to(X)], 1),
            target_fidelities={2: 1.0},
            cost=lambda X: 0.1 + X[..., 2],
            constraints=LIMITED,
            X_pending=X[:2] / 2,
            num_samples=16,
        )
        found.append(value_and_gradient(acqf, x.to(X)))
    assert found[1][0].device == DEVICE
    assert_close(*found, check_device=False, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("output", [0, 2])
def test_soft_constraints_agree_with_the_cpu(output):
    data, x = fitted(3, 10, 0.05), rand(2, 2, 3)
    values = []
    for model, X, _ in data, moved(*data):
        objective = copy.deepcopy(setups.FIRST_TWO).to(X.device)
        limits = [lambda Z: Z[..., output]]
        acqf = ours.qLogNEHVI(model, REF, X[:4], None, objective, limits, eta=0.3)
        values.append(acqf(x.to(X)))
    assert_close(*values, check_device=False, rtol=1e-4, atol=1e-6)


def test_a_criterion_moves_with_its_model():
    (model, _, Y), x = fitted(2), rand(3, 2, 3)
    acqf = ours.LogEHVI(model, REF, Y=Y, X_pending=x[0] / 2)
    before = acqf(x)
    assert_close(acqf.to(DEVICE)(x.to(DEVICE)), before, check_device=False)


def test_directions_may_be_a_tensor_on_the_device():
    (_, X, Y), flags = fitted(2), torch.tensor([True, False])
    there = ours.fit_gp(X, Y, BOUNDS, maximize=flags.to(DEVICE))
    here = ours.fit_gp(X, Y, BOUNDS, maximize=flags.tolist())
    assert_close(there.state_dict(), here.state_dict())


def test_the_functions_follow_their_input():
    def results(Y):
        boxes = ours.decompose(Y, [0, 0, 0])
        partitioning = ours.SlicePartitioning([0, 0, 0], Y)
        return [
            boxes.lower,
            boxes.pareto_Y,
            partitioning.get_hypercell_bounds(),
            partitioning.compute_hypervolume(),
            ours.functional.ehvi(Y, Y / 4, boxes),
            ours.functional.log_poi(Y, Y / 4, boxes),
            ours.hype.fitness(Y, [0, 0, 0], 2),
        ]

    Y = sphere(6, 3)
    found = results(Y.to(DEVICE))
    assert {x.device for x in found} == {DEVICE}
    assert_close(found, results(Y), check_device=False)


def test_the_readmes_first_example():
    code = re.search(
        r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S
    )[1]
    code, count = re.subn(r'device = "cpu"', f'device = "{DEVICE}"', code)
    names = {}
    exec(code, names)
    assert count == 1
    assert names["batch"].device == DEVICE


@pytest.mark.parametrize("is_default", [False, True])
def test_the_loop_works_with_any_default_or_model(is_default):
    def factory(X, Y):
        return SingleTaskGP(X.to(DEVICE), Y.to(DEVICE))

    X = rand(10, 3)
    Y = bumps(X, 2).index_fill(0, torch.tensor(3), torch.nan)
    with DEVICE if is_default else nullcontext():
        options = {} if is_default else {"model_factory": factory}
        optimizer = ours.Optimizer(BOUNDS, 2, seed=0, **options)
        optimizer.tell(X, Y)
        assert optimizer.ask(2).shape == (2, 3)
        campaign = ours.Campaign({"a": ours.Real(0, 1)}, {"y": "max", "z": "min"})
        campaign.run(lambda x: {"y": x["a"], "z": x["a"] ** 2}, 7)
        assert len(campaign.predict(campaign.front())) > 3

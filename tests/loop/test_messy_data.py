"""Small instances of the study on messy data."""

import itertools
import json
import math

import moocore
import numpy as np
import pandas as pd
import pytest
import torch

from botorch_ehvi3d import Optimizer
from tests.functions import UNIT_SQUARE, two_hills
from tests.helpers import hypervolume, rand, tensor

seeds = pytest.mark.parametrize("seed", range(2))


def hills(X):
    return tensor([two_hills(x) for x in X])


@seeds
def test_a_yield_that_has_been_zero_so_far_is_found_and_climbed(seed):
    def f(x):
        return [max(0, 1 - math.dist(x.tolist(), [0.75, 0.3]) / 0.13), -x.sum()]

    X = [x for x in np.random.default_rng(seed).random((20, 2)) if f(x)[0] == 0][:8]
    optimizer = Optimizer(UNIT_SQUARE, 2, seed=seed)
    optimizer.tell(X, [f(x) for x in X])
    assert optimizer.run(f, 48, 4, progress=False).Y[:, 0].max() > 0.8


@seeds
def test_clipped_violations_do_about_as_well_as_signed_ones(seed):
    def volume(least):
        optimizer = Optimizer(UNIT_SQUARE, 2, constraints={2: (None, 0)}, seed=seed)
        optimizer.run(
            lambda x: [*two_hills(x), max(0.7 - x[1], least)], 22, 2, progress=False
        )
        return hypervolume(optimizer.pareto_Y, [-0.5, -0.5])

    assert volume(0) > 0.97 * volume(-1)


@seeds
def test_violations_lead_to_a_millionth_of_the_box(seed):
    def f(x):
        return [
            *two_hills(x[:2]),
            max(math.dist(x.tolist(), [0.3, 0.8, 0.4]) - 0.0062, 0),
        ]

    optimizer = Optimizer([[0] * 3, [1] * 3], 2, constraints={2: (None, 0)}, seed=seed)
    assert len(optimizer.run(f, 24, progress=False).pareto_X) > 0


@pytest.mark.parametrize("least", [-math.inf, 0])
@pytest.mark.parametrize("seed", [0, 2])
def test_a_violation_with_a_long_tail_is_not_drowned_by_another(least, seed):
    def f(x):
        u, v = 40 * x.numpy() - 20
        violations = [u**4 + v**4 - 225, u - 3 * v + 10]
        return [*two_hills(x), *np.maximum(violations, least)]

    limits = {2: (None, 0), 3: (None, 0)}
    optimizer = Optimizer(UNIT_SQUARE, 2, constraints=limits, seed=seed)
    optimizer.run(f, 32, 4, progress=False, stop=lambda o: len(o.pareto_X) > 0)
    assert len(optimizer.pareto_X) > 0


@pytest.mark.parametrize(("glitch", "num_repeats"), [(5, 1), (-30, 0)])
@seeds
def test_a_glitch_costs_no_front_and_a_good_one_is_measured_again(
    glitch, num_repeats, seed
):
    torch.manual_seed(seed)
    calls = itertools.count()

    def f(x):
        return (
            tensor(two_hills(x)) + 0.005 * torch.randn(2) + glitch * (next(calls) == 4)
        )

    X = Optimizer(UNIT_SQUARE, 2, noisy=True, seed=seed).run(f, 24, 3, progress=False).X
    best = hills(tensor([[a, 0.5] for a in np.linspace(0.2, 0.8, 100)]))
    assert hypervolume(hills(X), [-0.5] * 2) > 0.96 * hypervolume(best, [-0.5] * 2)
    assert (X[5:] == X[4]).all(1).sum() == num_repeats


@seeds
def test_with_many_inputs_the_model_takes_over_early(seed):
    optimizer = Optimizer([[0] * 40, [1] * 40], 2, seed=seed)
    Y = optimizer.run(lambda x: two_hills(x[:2]), 36, 4, progress=False).Y
    assert Y[-8:].sum(1).median() > Y[:10].sum(1).quantile(0.7)
    assert moocore.is_nondominated(Y.numpy(), maximise=True)[10:].sum() >= 8


@pytest.mark.usefixtures("short_searches")
def test_the_default_start_resumes_a_checkpoint_with_an_earlier_default(tmp_path):
    bounds, path = [[0] * 7, [1] * 7], tmp_path / "run.json"
    old = Optimizer(bounds, 2, num_initial=16, seed=0)
    design = Optimizer(bounds, 2, num_initial=16, seed=0).ask(16)
    old.run(lambda x: x[:2], 5, checkpoint=path, progress=False)
    new = Optimizer(bounds, 2, seed=0).run(
        lambda x: x[:2], 16, checkpoint=path, progress=False
    )
    assert torch.equal(new.X, design)
    with pytest.raises(ValueError, match="num_initial is 12"):
        Optimizer(bounds, 2, num_initial=12, seed=0).run(
            lambda x: x[:2], 17, checkpoint=path
        )


def test_the_band_holds_the_next_results_of_a_rough_function():
    def f(x):
        steps = (7 * x).floor().sum() % 3
        return [(x - c).abs().sqrt().sum() + 0.2 * steps for c in (0.3, 0.7)]

    inside = []
    for seed in range(2):
        optimizer = Optimizer([[0] * 4, [1] * 4], 2, maximize=False, seed=seed)
        optimizer.run(f, 12, 4, progress=False)
        for _ in range(7):
            X = optimizer.ask(4)
            mean, std = optimizer.predict(X)
            optimizer.tell(X, Y := tensor([f(x) for x in X]))
            inside.append((Y - mean).abs() <= 1.96 * std)
    assert 0.88 <= torch.cat(inside).double().mean() < 1


def test_told_variances_say_which_rows_to_trust_and_are_saved(tmp_path):
    X, optimizer, path = rand(60, 2), Optimizer(UNIT_SQUARE, 2, seed=0), tmp_path / "a"
    Y = pd.DataFrame(hills(X), columns=["u", "v"])
    Y.loc[30:, "v"] += 0.3 * np.random.default_rng(0).normal(size=30)
    optimizer.tell(X[:30], Y[:30])
    optimizer.tell(X[30:], Y[30:], Y_var={"v": 0.09})
    assert (optimizer.predict(X)[0] - hills(X)).abs().max() < 0.01
    optimizer.save(path)
    saved = json.loads(path.read_text())["state"]["trials"][-1]["values"]
    assert (saved.get("y0_sem"), saved["y1_sem"]) == (None, 0.3)
    assert torch.equal(Optimizer.load(path).ask(), optimizer.ask())


@pytest.mark.parametrize("Y_var", [-1, math.inf, [1, 2, 3], [["a", 1]], rand(3, 2)])
def test_bad_variances_are_refused_by_name(Y_var):
    optimizer = Optimizer(UNIT_SQUARE, 2)
    X = optimizer.ask(2)
    with pytest.raises(ValueError, match="`Y_var`"):
        optimizer.tell(X, X, Y_var=Y_var)
    assert torch.equal(optimizer.X_pending, X)

import math
import random
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import RQKernel

from botorch_ehvi3d import Optimizer
from botorch_ehvi3d.propose import scorers
from tests.functions import UNIT_SQUARE, two_hills
from tests.helpers import fit, rand

pytestmark = pytest.mark.usefixtures("short_searches")
both_strategies = pytest.mark.parametrize("strategy", ["aehvi", "ehvi"])


def answer(optimizer, X):
    optimizer.tell(X, [two_hills(x) for x in X])
    return optimizer


def started(**options):
    optimizer = Optimizer(UNIT_SQUARE, 2, **{"seed": 0} | options)
    return answer(optimizer, optimizer.ask(6))


def test_the_start_is_one_latin_hypercube_however_it_is_asked_for():
    optimizer = Optimizer([[0, 10], [8, 18]], 2, num_initial=8)
    X = torch.cat([optimizer.ask(3), optimizer.ask(5)])
    assert X.floor().sort(0).values.T.tolist() == [[*range(8)], [*range(10, 18)]]


@both_strategies
def test_pending_points_are_not_proposed_again(strategy):
    optimizer = started(strategy=strategy)
    X = torch.cat([optimizer.ask(1) for _ in range(4)])
    assert torch.equal(optimizer.X_pending, X)
    assert torch.pdist(X).min() > 0.01


@pytest.mark.filterwarnings("ignore:.*partly NaN")
def test_results_come_in_any_order_in_part_rounded_or_unasked():
    optimizer = started()
    X = optimizer.ask(4)
    answer(optimizer, X[[3, 1]])
    assert torch.equal(optimizer.X_pending, X[[0, 2]])
    answer(optimizer, rand(2, 2))
    optimizer.tell(pd.DataFrame(X[[2]].numpy().round(4)), np.array([[1, 2]]))
    assert torch.equal(optimizer.X_pending, X[[0]])
    optimizer.tell(X[0].tolist(), [math.nan, 0])
    assert len(optimizer.X_pending) == 0
    assert torch.equal(optimizer.X_failed, X[[0]])
    assert len(optimizer.X) == len(optimizer.Y) == 11
    assert optimizer.pareto_Y.tolist() == [[1, 2]]


@both_strategies
def test_a_seed_repeats_the_run_whatever_the_order_of_results(strategy):
    first, second = (Optimizer(UNIT_SQUARE, 2, strategy=strategy, seed=1) for _ in "ab")
    answer(first, first.ask(6))
    answer(second, second.ask(6).flip(0))
    assert torch.equal(first.ask(2), second.ask(2))
    assert not torch.equal(started(seed=2).X, first.X)


@both_strategies
@pytest.mark.parametrize("m", [1, 2, 6])
def test_flat_objectives_give_distinct_points_and_no_warning(strategy, m):
    optimizer = Optimizer([[0], [1]], m, strategy=strategy, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        optimizer.run(lambda x: [1.0] * m, 12, q=4, progress=False)
    assert len(optimizer.X.unique()) == 12


@pytest.mark.parametrize(
    ("m", "q", "is_exact"),
    [(6, 1, True), (7, 1, False), (4, 4, True), (5, 2, False), (2, 5, False)],
)
def test_auto_goes_point_by_point_where_the_manual_says(m, q, is_exact):
    X, Y, batches = rand(8, 2), rand(8, m), []
    for strategy in "auto", "ehvi":
        optimizer = Optimizer(UNIT_SQUARE, m, strategy=strategy, seed=0)
        optimizer.tell(X, Y)
        batches.append(optimizer.ask(q))
    assert torch.equal(*batches) == is_exact


def test_past_the_box_limit_auto_approximates_and_ehvi_says_so(monkeypatch):
    monkeypatch.setattr(scorers, "Criterion", partial(scorers.Criterion, max_boxes=1))
    assert len(started().ask(2).unique(dim=0)) == 2
    with pytest.raises(ValueError, match='strategy="auto"'):
        started(strategy="ehvi").ask(2)


def test_a_batch_may_be_larger_than_the_population():
    X = started(strategy="aehvi").ask(230)
    assert len(X.unique(dim=0)) == 230
    assert ((X >= 0) & (X <= 1)).all()


def test_points_follow_the_dtype_of_the_bounds():
    optimizer = Optimizer(torch.tensor(UNIT_SQUARE), 2, seed=0)
    answer(optimizer, optimizer.ask(6))
    assert optimizer.ask().dtype == optimizer.pareto_Y.dtype == torch.float32
    assert len(optimizer.X_pending) == 1


@both_strategies
def test_a_model_factory_gets_the_users_data(strategy):
    seen = []

    def factory(X, Y):
        seen.append((X, Y))
        return fit(
            SingleTaskGP(X, Y, covar_module=RQKernel(batch_shape=torch.Size([2])))
        )

    optimizer = started(strategy=strategy, maximize=False, model_factory=factory)
    with torch.no_grad():
        assert optimizer.ask(2).shape == (2, 2)
    [(X, Y)] = seen
    assert Y.tolist() == [two_hills(x) for x in X]


@both_strategies
def test_global_state_is_left_as_it_was(strategy):
    def state():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
            torch.get_num_threads(),
            torch.get_default_dtype(),
            list(warnings.filters),
            [pool["num_threads"] for pool in threadpoolctl.threadpool_info()],
        )

    started(strategy=strategy).ask(2)  # Lazy imports may add filters and pools.
    before = state()
    started(strategy=strategy, seed=None).ask(2)
    assert state() == before


@pytest.mark.parametrize(
    "change",
    [
        {"bounds": [[1, 0], [0, 1]]},
        {"bounds": [[0, 1], [0, 1], [0, 1]]},
        {"bounds": [[0, 0], [1, math.inf]]},
        {"num_objectives": 0},
        {"strategy": "best"},
        {"surrogate_search": "nsga"},
        {"maximize": [True]},
        {"ref_point": [0]},
        {"seed": -1},
        {"constraints": {0: (0, 1)}},
        {"objective_bounds": UNIT_SQUARE, "strategy": "aehvi"},
    ],
)
def test_bad_settings_are_named(change):
    with pytest.raises(ValueError, match=f"`{next(iter(change))}`"):
        Optimizer(**{"bounds": UNIT_SQUARE, "num_objectives": 2} | change)


def test_a_refused_tell_changes_nothing():
    optimizer = Optimizer(UNIT_SQUARE, 2)
    X = optimizer.ask(2)
    for args in ((X, rand(1, 2)), (X, rand(2, 3)), (math.nan * X, rand(2, 2))):
        with pytest.raises(ValueError, match=r"`[XY]`"):
            optimizer.tell(*args)
    assert torch.equal(optimizer.X_pending, X)
    assert optimizer.Y.shape == optimizer.pareto_Y.shape == (0, 2)


def test_the_two_strategies_differ_so_that_the_test_of_auto_can_fail():
    first, second = (started(strategy=name).ask(3) for name in ("ehvi", "aehvi"))
    assert not torch.allclose(first, second, atol=0.01)

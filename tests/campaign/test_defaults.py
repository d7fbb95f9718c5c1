"""With default settings, the model and the recommendation are not wrong in silence."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import SingleTaskGP
from pandas.testing import assert_frame_equal

from botorch_ehvi3d import Campaign, Integer, Optimizer, Real, fit_gp
from botorch_ehvi3d.model import fitting
from botorch_ehvi3d.propose.batch import Request, propose
from botorch_ehvi3d.trials import schema
from tests.functions import UNIT_SQUARE, two_hills

pytestmark = pytest.mark.filterwarnings("ignore:The model takes")
SQUARE = dict.fromkeys("ab", Real(0, 1))
GOALS = {"u": "max", "v": "min"}
seeds = pytest.mark.parametrize("seed", range(3))


def points(n, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).random((n, 2)), columns=["a", "b"])


@seeds
def test_noise_is_inferred_for_each_output(seed):
    X = points(40, seed)
    first, second = np.random.default_rng(9 + seed).normal(0, 0.3, (2, 40))
    campaign = Campaign(
        SQUARE, GOALS, trials=X.assign(u=X.a + first, v=np.sin(3 * X.b))
    )
    assert campaign.diagnose().table.noisy.tolist() == [True, False]
    found = campaign.predict(X)
    assert (X.a + second).between(found.u_low, found.u_high).mean() > 0.8


def test_a_smooth_exact_problem_loses_nothing_by_that():
    X = points(12)
    table = X.assign(u=np.sin(3 * X.a) + X.b, v=X.a + X.b**2)
    inferred, declared = (
        Campaign(SQUARE, GOALS, trials=table, seed=0, noisy=noisy).ask(2)
        for noisy in (None, False)
    )
    assert_frame_equal(inferred, declared)


def test_only_declared_noise_repeats_a_setting():
    table = pd.DataFrame({"a": [0, 0, 1, 1, 2], "u": [0, 1, 3, 1, 2], "v": range(5)})
    campaign = Campaign({"a": Integer(0, 2)}, GOALS, trials=table)
    with pytest.raises(ValueError, match="exhausted"):
        campaign.ask()
    assert len(campaign.revise(noisy=True).ask(5)) == 5


def test_noisy_takes_no_text():
    with pytest.raises(ValueError, match="`noisy`"):
        Campaign(SQUARE, GOALS, noisy="False")


@pytest.mark.parametrize("size", [20, 1e10])
def test_fit_gp_discounts_a_reading_only_if_it_is_told_the_direction(size):
    X = torch.tensor(points(30).to_numpy())
    Y = X[:, :1].clone()
    Y[0] = -size
    assert fit_gp(X, Y).posterior(X[:1]).mean < -size / 2
    assert fit_gp(X, Y, maximize=True).posterior(X[:1]).mean > -1


@pytest.mark.parametrize(
    ("goals", "options"),
    [
        (GOALS, {"constraints": ["u + v >= -5"]}),
        (GOALS, {"constraints": ["s <= 5"], "formulas": {"s": "-u"}}),
        ({"u": -30, "v": "min"}, {}),
        (GOALS | {"s": "min"}, {"formulas": {"s": "u * v"}}),
    ],
)
def test_a_reading_stays_if_it_breaks_a_limit_or_may_be_good(goals, options):
    X = points(30)
    table = X.assign(u=X.a - 30 * (X.index == 4), v=X.b)

    def discounted(goals, **options):
        campaign = Campaign(SQUARE, goals, trials=table, **options)
        return campaign.diagnose().table.discounted["u"]

    assert discounted(GOALS) == {4: "glitch"}
    assert discounted(goals, **options) == {}


@pytest.mark.parametrize("noisy", [None, False, True])
@pytest.mark.parametrize("limit", ["w <= 10", "w * (1 + a) <= 20"])
def test_a_setting_whose_reading_clearly_breaks_a_limit_is_not_recommended(
    noisy, limit
):
    X = points(30)
    distance = (X.a - X.a[0]) ** 2 + (X.b - X.b[0]) ** 2
    table = X.assign(u=-distance, v=distance, w=2 + X.a + 300 * (distance == 0))
    campaign = Campaign(SQUARE, GOALS, [limit], trials=table, noisy=noisy)
    assert 0 not in campaign.front(predicted=True).trial.tolist()
    assert campaign.recommend().w_measured.item() < 10


def test_a_reading_that_noise_explains_does_not_rule_its_setting_out():
    X = points(60)
    distance = (X.a - X.a[0]) ** 2 + (X.b - X.b[0]) ** 2
    w = np.append(10.2, np.random.default_rng(0).normal(9, 1, 59))
    table = X.assign(u=-distance, v=distance, w=w)
    campaign = Campaign(SQUARE, GOALS, ["w <= 10"], trials=table)
    assert campaign.recommend().trial.item() == 0


@pytest.mark.parametrize("weights", [None, {"u": 3, "v": 1}, {"v": 1}])
def test_no_recommendation_is_past_the_ref_point_while_others_meet_it(weights):
    a = np.linspace(0, 1, 11)
    table = pd.DataFrame({"a": a, "u": 100 * a, "v": 10 + 20 * a})
    campaign = Campaign(
        {"a": Real(0, 1)}, GOALS, trials=table, ref_point={"u": 35, "v": 23}
    )
    assert sorted(campaign.recommend(9, weights).trial) == [4, 5, 6]
    assert len(campaign.revise(ref_point={"u": 200}).recommend(9, weights)) == 9


@pytest.mark.parametrize("num_settings", [1500, 15])
def test_past_the_row_limit_noisy_results_bias_no_prediction(num_settings, monkeypatch):
    monkeypatch.setattr(fitting, "_MAX_MODELLED", 300)
    rng = np.random.default_rng(0)
    X = np.resize(rng.random(num_settings), (1500, 1))
    optimizer = Optimizer([[0], [1]], 2)
    optimizer.tell(X, np.hstack([X, 1 - X]) + rng.normal(0, 0.3, (1500, 2)))
    mean, std = optimizer.predict([[0.5]])
    assert ((mean - 0.5).abs() < (4 * std).clamp_max(0.08)).all()


def test_many_results_in_one_corner_do_not_crowd_out_the_few_elsewhere(monkeypatch):
    monkeypatch.setattr(fitting, "_MAX_MODELLED", 200)
    few = np.random.default_rng(0).random((40, 2))
    X = np.vstack([few, 0.02 * np.random.default_rng(1).random((1500, 2))])
    Y = np.sin(5 * X) + X[:, ::-1]
    optimizer = Optimizer(UNIT_SQUARE, 2, maximize=False)
    optimizer.tell(X, Y)
    assert np.abs(optimizer.predict(few)[0].numpy() - Y[:40]).max() < 1e-2


def test_a_glitch_is_found_among_many_results():
    X = torch.rand(900, 2, dtype=torch.float64)
    y = X.sum(1) + 0.05 * torch.randn(900)
    y[[123, 456]] = torch.tensor([-90.0, -9.0]).double()
    assert fit_gp(X, y, maximize=True, noisy=True).inferred[0]["glitches"] == [123, 456]


@pytest.mark.parametrize("noisy", [None, True])
@pytest.mark.parametrize("border", [1.1, 9, -9])
def test_true_and_false_are_predicted_between_0_and_1(noisy, border):
    X = points(30)
    table = X.assign(u=X.a, v=X.b, stable=X.a + X.b < border)
    campaign = Campaign(SQUARE, GOALS, ["stable >= 0.5"], trials=table, noisy=noisy)
    found = campaign.predict(points(200, 1))[["stable", "stable_low", "stable_high"]]
    assert found.stack().between(0, 1).all()


def test_a_count_that_has_only_been_0_or_1_may_still_reach_its_limit():
    X = points(20)
    table = X.assign(u=X.a, v=X.b, crystals=(X.a > 0.6).astype(int))
    campaign = Campaign(SQUARE, GOALS, ["crystals >= 2"], trials=table)
    assert campaign.predict(points(200, 1)).crystals_high.max() > 1


@pytest.mark.parametrize("q", [2, 8])
@pytest.mark.parametrize(
    ("goals", "options"),
    [
        ({"u": "max"}, {"constraints": ["late <= 2"]}),
        ({"late": "min", "u": "max"}, {}),
        ({"s": "min", "u": "max"}, {"formulas": {"s": "late / u"}}),
    ],
)
def test_while_an_output_has_no_value_the_others_steer(goals, options, q):
    def gain(table):
        return -((table.a - 0.8) ** 2) - (table.b - 0.2) ** 2

    table = points(20).assign(u=gain, late=np.nan)
    campaign = Campaign(SQUARE, goals, trials=table, seed=0, **options)
    batch = campaign.ask(q)
    # Chance gives -0.3.
    assert gain(batch).median() > -0.05
    if q > 2 and "constraints" not in options:
        assert batch.a.std() + batch.b.std() > 0.03


def raising(X, Y):
    raise ZeroDivisionError("no luck")


def with_nan(parameter):
    def factory(X, Y):
        model = SingleTaskGP(X, Y)
        model.get_parameter(parameter).data.fill_(torch.nan)
        return model

    return factory


@pytest.mark.parametrize(
    "factory",
    [
        raising,
        with_nan("covar_module.raw_lengthscale"),
        with_nan("mean_module.raw_constant"),
        None,
    ],
)
def test_without_a_model_the_run_stops_with_its_results_saved(
    factory, tmp_path, monkeypatch
):
    def singular(*args):
        raise np.linalg.LinAlgError("singular")

    monkeypatch.setattr(fitting, "fit_outputs", singular)
    optimizer = Optimizer(UNIT_SQUARE, 2, model_factory=factory)
    with pytest.raises(RuntimeError, match=r"model.*results are kept"):
        optimizer.run(two_hills, 40, 2, checkpoint=tmp_path / "a.json", progress=False)
    saved = Optimizer.load(tmp_path / "a.json", model_factory=factory)
    assert len(saved.X) == 6
    assert len(saved.X_pending) == 0


def test_a_proposal_changes_nothing():
    X = points(20)
    table = X.assign(u=X.a - 30 * (X.index == 4), v=X.b)
    history = Campaign(SQUARE, GOALS, trials=table)._engine.history
    before = schema.encode(history)
    request = Request(6, history.problem.space, may_repeat=False)
    assert torch.equal(propose(history, request).X, propose(history, request).X)
    assert schema.encode(history) == before
    assert not history.warned


def test_an_output_that_varies_only_by_rounding_is_modelled():
    table = points(12).assign(u=1 + np.arange(12) * 2.0**-48, v=lambda t: t.a)
    assert len(Campaign(SQUARE, GOALS, trials=table).ask(2)) == 2


@seeds
@pytest.mark.parametrize("more", ["control", "twice", "cluster"])
def test_rounded_readings_that_agree_do_not_spoil_the_predictions(more, seed):
    def truth(X):
        return np.sin(3 * X.a) + X.b

    def error(X):
        table = X.assign(u=truth(X).round(1), v=X.a)
        found = Campaign(SQUARE, GOALS, trials=table).predict(points(200, 9))
        return (found.u - truth(found)).abs().mean()

    X = points(25, seed)
    extra = {"control": X.iloc[[0] * 8], "twice": X, "cluster": 0.5 + points(24) / 200}
    assert error(pd.concat([X, extra[more]])) < 1.5 * error(X)


def test_a_bad_reading_counts_in_another_context_and_against_the_ref_point():
    X = points(30)
    distance = (X.a - X.a[0]) ** 2
    w = 1 + 8 * (distance == 0) + np.random.default_rng(0).normal(0, 0.02, 30)
    table = X.assign(u=-distance, v=distance, w=w)
    for noisy in None, True:
        campaign = Campaign(SQUARE, GOALS, ["w <= 2"], trials=table, noisy=noisy)
        assert campaign.recommend(fixed={"b": X.b[0] + 0.01}).trial.item() != 0
    goals = {"u": "max", "w": "min"}
    campaign = Campaign(
        SQUARE, goals, trials=table.drop(columns="v"), ref_point={"w": 2}
    )
    assert campaign.recommend(weights={"u": 1}).trial.item() != 0


def test_replicates_of_one_infeasible_setting_are_no_fillers():
    X = points(12).iloc[[0, *range(12)]].reset_index(drop=True)
    table = X.assign(u=X.a, v=X.b, w=(X.index < 2) + X.a)
    campaign = Campaign(SQUARE, GOALS, ["w <= 1"], trials=table)
    assert campaign.diagnose().table.discounted.tolist() == [{}, {}, {}]

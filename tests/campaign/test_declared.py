"""What is declared wins, and what is inferred is shown."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchWarning
from botorch.models import SingleTaskGP
from pandas.testing import assert_frame_equal

from botorch_ehvi3d import Campaign, Choice, Optimizer, Real, fit_gp
from tests.functions import UNIT_SQUARE
from tests.helpers import ROOT, rand

SQUARE, GOALS = dict.fromkeys("ab", Real(0, 1)), {"u": "max", "v": "min"}


def points(n, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).random((n, 2)), columns=list("ab"))


def campaign_of(table, constraints=None, **options):
    return Campaign(SQUARE, GOALS, constraints, trials=table, seed=0, **options)


@pytest.mark.parametrize("value", [0.3, -7e-9, 0, 1e12 / 3])
def test_a_constant_is_predicted_as_itself(value):
    X = rand(12, 2)
    mean = fit_gp(X, X.new_full((12, 1), value)).posterior(rand(5, 2)).mean
    assert mean.flatten().tolist() == pytest.approx([value] * 5, rel=1e-9, abs=1e-30)


def test_the_posterior_of_a_censored_output_follows_its_unit():
    X = rand(20, 2)
    Y = (X.sum(1, keepdim=True) - 0.8).clamp_min(0)
    plain, small = (fit_gp(X, Y * unit).posterior(X / 2) for unit in (1, 1e-9))
    torch.testing.assert_close(small.mean * 1e9, plain.mean)
    torch.testing.assert_close(small.variance * 1e18, plain.variance)


def test_predictions_keep_to_declared_bounds_of_which_nothing_is_inferred():
    table = points(25).eval("u = 300 * a - 100").eval("v = a + b")
    table = table.assign(u=table.u.clip(0, 100), v=table.v.clip(0.7))
    found = campaign_of(table).diagnose().table
    assert (found.floor.tolist(), found.ceiling["u"]) == ([0, 0.7], 100)
    declared = campaign_of(table, output_bounds={"u": (0, 100), "v": (None, None)})
    assert declared.diagnose().table[["floor", "ceiling"]].isna().all(axis=None)
    inside = table.query("0 < u < 100")
    with pytest.warns(BotorchWarning, match="101 for 'u', past its `output_bounds`"):
        declared.tell({"a": 0.9, "b": 0.5, "u": 101, "v": 1.4})
    for campaign in declared, campaign_of(inside, output_bounds={"u": (0, 100)}):
        predicted = campaign.predict(points(200, 1))[["u", "u_low", "u_high"]]
        assert (predicted.min(axis=None), predicted.max(axis=None)) == (0, 100)


@pytest.mark.parametrize("factory", [None, SingleTaskGP])
def test_the_optimiser_predicts_within_its_objective_bounds(factory):
    ends, X = [[0, 0], [1, math.inf]], 0.2 + 0.3 * rand(12, 2)
    optimizer = Optimizer(UNIT_SQUARE, 2, objective_bounds=ends, model_factory=factory)
    optimizer.tell(X, 3 * X - 0.6)
    mean = optimizer.predict(rand(300, 2))[0]
    assert 0 <= mean.min() <= mean[:, 0].max() <= 1


def test_fit_gp_takes_declarations_and_shows_what_it_inferred():
    X = rand(30, 2)
    Y = torch.stack([(X.sum(1) - 0.7).relu(), X[:, 0], X[:, 1]], 1)
    Y[3, 1], Y[[4, 5], 2] = -20, -1e10
    with pytest.warns(BotorchWarning, match="Row [34] of `Y`") as caught:
        model = fit_gp(X, Y, maximize=True)
        fit_gp(X, Y, maximize=True, start=model)
    assert len(caught) == 2
    nothing = {"floor": None, "ceiling": None, "penalties": [], "glitches": []}
    nothing["noisy"] = False
    found = [{"floor": 0}, {"glitches": [3]}, {"penalties": [4, 5]}]
    assert model.inferred == [nothing | x for x in found]
    ends = [[-math.inf, None, None], [0.5, None, None]]
    model = fit_gp(X, Y, output_bounds=ends, outliers="keep", noisy=False)
    assert model.inferred == [nothing] * 3
    mean = model.posterior(X).mean
    assert mean[:, 0].max() <= 0.5
    assert (mean[3, 1] < -10) & (mean[4, 2] < -1e9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: campaign_of(None, outliers=True), "`outliers`"),
        (lambda: campaign_of(None, output_bounds={"w": (0, 1)}), "`output_bounds`"),
        (lambda: campaign_of(None, output_bounds={"u": (1, 0)}), r"bounds\['u'\]"),
        (lambda: campaign_of(None, output_bounds={"u": "01"}), r"bounds\['u'\]"),
        (lambda: campaign_of(None, "u >= 50", output_bounds={"u": (0, 1)}), "unit"),
        (lambda: fit_gp(rand(3, 2), rand(3, 2), output_bounds=[0, 1]), "output_bounds"),
    ],
)
def test_a_bad_declaration_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_discounted_row_warns_once_and_can_be_kept():
    table = points(25).eval("u = a + b").eval("v = a - b")
    table.loc[7, "u"] = -30
    campaign = campaign_of(table)
    with pytest.warns(BotorchWarning, match="'u' of trial 7, -30, for a glitch"):
        assert campaign.predict(table).u[7] > 0
    with warnings.catch_warnings(action="error"):
        campaign.ask()
        assert campaign.diagnose().table.discounted.tolist() == [{7: "glitch"}, {}]
        kept = campaign.revise(outliers="keep")
        assert kept.predict(table).u[7] < -15
        assert not any(kept.diagnose().table.glitches)


@pytest.mark.filterwarnings("ignore:The model takes")
@pytest.mark.parametrize("value", [-30, -1e10])
def test_no_discount_makes_a_broken_limit_look_met(value):
    table = points(25).eval("u = a").eval("v = b").eval("slump = 7 + a")
    table.loc[7, "slump"] = value
    campaign = campaign_of(table, ["slump >= 6"], noisy=True)
    assert campaign.predict(table).slump_low[7] < 6


@pytest.mark.parametrize("categories", ["ABC", "AB"])
def test_nothing_contradicts_the_only_run_of_a_category(categories):
    table = points(21).assign(kind="A").eval("u = 60 + a + 0.1 * sin(99 * b)")
    table.loc[20, ["kind", "u"]] = "B", 8
    inputs = {"a": Real(0, 1), "kind": Choice(list(categories))}
    campaign = Campaign(inputs, {"u": "max"}, trials=table, noisy=True)
    assert campaign.predict(table).u[20] < 15


@pytest.mark.parametrize("hits", [[99.9, 99.95], [99.9, 99.92, 99.95]])
def test_yields_of_zero_beside_a_few_close_hits_are_results(hits):
    table = points(6 + len(hits)).assign(u=[0] * 6 + hits).eval("v = b")
    assert campaign_of(table).predict(table).u[0] < 10


def test_a_count_that_ties_at_its_best_may_improve():
    table = points(8).eval("u = -20 * (a + b)").round({"u": 0}).eval("v = a")
    table.loc[table.u.nlargest(2).index, "u"] = table.u.max()
    for best in 0, 1, 100:
        shifted = table.assign(u=table.u - table.u.max() + best)
        assert campaign_of(shifted).diagnose().table.ceiling.isna().all()


def test_zeros_wherever_a_limit_is_broken_are_not_measurements():
    table = points(30).eval("u = 1 + a").eval("v = b").eval("heat = a + b")
    zeros, blanks = (
        table.assign(u=table.u.where(table.heat <= 1.2, x)) for x in (0, None)
    )
    campaign, limit = campaign_of(zeros, "heat <= 1.2"), "heat <= 1.2"
    with pytest.warns(BotorchWarning, match="for a filler"):
        found = campaign.predict(table)
    assert_frame_equal(found, campaign_of(blanks, limit).predict(table))


def test_an_objective_with_a_strict_limit_has_one_model():
    campaign = campaign_of(points(9).eval("u = a").assign(v=range(9)), ["v < 3"])
    assert campaign.trials.feasible.tolist() == [True] * 3 + [False] * 6
    campaign.ask()
    assert len(campaign._history.hyperparameters) == 2


def test_a_band_forgets_forecasts_from_values_that_were_corrected(short_searches):
    def f(x):
        return {"u": math.sin(3 * x["a"]) + x["b"], "v": x["a"] ** 2 + x["b"]}

    campaign = campaign_of(None).run(f, 14, progress=False)
    campaign.tell(campaign.trials.eval("u = 1000 * u"))
    new, probes = campaign_of(campaign.trials), points(20)
    assert (campaign.predict(probes).u_std < 3 * new.predict(probes).u_std).all()


def test_a_rare_yield_neither_stops_the_run_nor_blows_up_the_band():
    def f(x):
        return {"u": 100 * max(0, x["a"] + x["b"] - 1.6), "v": x["a"] + x["b"]}

    flat = campaign_of(points(9).assign(u=0).eval("v = a"))
    assert flat.expected_gain() == math.inf
    campaign = flat.run(f, 30, 3, progress=False)
    assert campaign.trials.u.max() > 20
    assert campaign.predict(points(200)).u_std.max() < 30


def test_the_gain_allows_for_failures_told_since():
    campaign = campaign_of(points(8).eval("u = a + b").eval("v = (a - 0.3) ** 2 + b"))
    before = campaign.expected_gain()
    campaign.tell(points(40, 1).assign(status="failed"))
    assert campaign.expected_gain() < before / 10


def test_results_that_come_late_do_not_move_the_reference_point(tmp_path):
    campaign = campaign_of(None)
    batch = campaign.ask(12).assign(u=[9] * 6 + [*range(6)], v=range(12))
    campaign.tell(batch[6:])
    ref_point = campaign.ref_point
    campaign.tell(batch[:6])
    campaign.save(tmp_path / "a.json")
    for one in (
        campaign,
        Campaign.load(tmp_path / "a.json"),
        campaign.revise(noisy=True),
    ):
        assert one.ref_point == ref_point


def test_the_reference_point_of_a_target_that_was_always_hit_follows_its_unit():
    table = points(6).eval("u = a")
    small, large = (
        Campaign(SQUARE, {"u": "max", "v": (0, x)}, trials=table.assign(v=x * table.b))
        for x in (1e-4, 1e4)
    )
    assert large.ref_point["v"] == pytest.approx(1e8 * small.ref_point["v"])


def test_the_diagnosis_is_not_flattered_by_repeats_or_by_its_hyperparameters():
    mixes = points(40).assign(u=points(40, 1).a, v=points(40, 2).a)
    repeated = campaign_of(pd.concat([mixes] * 4), noisy=True)
    assert repeated.diagnose().table.r2.max() < 0.2
    sizes, scores = {"p": 12, "q": 4, "r": 4, "s": 3, "t": 2}, []
    inputs = {name: Choice(range(n)) for name, n in sizes.items()}
    for rng in map(np.random.default_rng, range(12)):
        table = {name: rng.integers(n, size=20) for name, n in sizes.items()}
        table |= {"u": rng.normal(size=20), "v": rng.normal(size=20)}
        scores += [
            *Campaign(inputs, GOALS, trials=table, noisy=True).diagnose().table.r2
        ]
    assert np.median(scores) < 0 < 0.3 - np.sort(scores)[-3]


def test_a_trial_that_is_under_way_is_not_proposed_again():
    campaign = campaign_of(
        points(10).eval("u = -(a - 0.6) ** 2 - b ** 2").eval("v = a")
    )
    first = campaign.ask(3)
    campaign.tell(first.eval("v = a"))
    assert (
        np.abs(campaign.ask(3).a.to_numpy()[:, None] - first.a.to_numpy()).min() > 0.02
    )
    inputs, table = {"k": Choice(range(12))}, {"k": [*range(12)] * 2, "u": [*range(24)]}
    noisy = Campaign(inputs, {"u": "max"}, trials=table, noisy=True)
    # Replicates may share a batch, but later batches take the idle settings first.
    batches = [set(noisy.ask(3).k) for _ in range(4)]
    assert len(set.union(*batches)) == sum(map(len, batches))


@pytest.mark.parametrize("age", [1, 28])
def test_the_interval_holds_a_laboratorys_next_mixes(age):
    sheet = pd.read_csv(ROOT / "benchmarks" / "data" / "concrete.csv")
    sheet = sheet[(sheet["Mortar or Concrete"] == "Concrete") & (sheet.Time == age)]
    sheet = sheet.assign(s=sheet["Strength (Mean)"]).dropna(subset="s")
    parts = (
        "Cement",
        "Fly",
        "Slag",
        "Water",
        "HRWR (kg",
        "Fine",
        "Coarse",
        "Temp",
        "Mat",
    )
    inputs = {
        x: Real(sheet[x].min(), sheet[x].max()) for x in sheet if x.startswith(parts)
    }
    folds, errors = np.random.default_rng(0).permutation(len(sheet)) % 5, []
    for table in sheet, sheet.assign(s_sem=sheet["Strength (Std)"] / 3**0.5):
        found = pd.concat(
            Campaign(
                inputs, {"s": "max"}, trials=table[folds != k], noisy=True
            ).predict(table[folds == k])
            for k in range(5)
        ).loc[sheet.index]
        assert 0.9 <= sheet.s.between(found.s_low, found.s_high).mean() < 1
        errors.append((found.s - sheet.s).std())
    assert errors[1] < 1.05 * errors[0]

"""A campaign with a `Fidelity`."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from botorch_ehvi3d import Campaign, Choice, Fidelity, Real
from botorch_ehvi3d.propose.search import Search

SETTINGS = {"a": Real(0, 1), "b": Real(0, 1)}
INPUTS = SETTINGS | {"mesh": Fidelity({"coarse": 0.1, "fine": 1})}
GOALS = {"u": "min", "v": "min"}
FINE = {"mesh": "fine"}


def real(x):
    wave = 0.2 * np.sin(9 * x["a"]) * np.cos(7 * x["b"])
    return {"u": x["a"] + x["b"] + wave, "v": (1 - x["a"]) ** 2 + x["b"] - wave}


def flattering(x):
    """Cheap readings that beat every real one."""
    is_cheap = x["mesh"] != "fine"
    return {name: y - is_cheap * (5 + 0.2 * x["b"]) for name, y in real(x).items()}


def unrelated(x):
    return {"u": np.cos(11 * x["b"] - 5 * x["a"]), "v": np.sin(13 * x["a"] * x["b"])}


def settings(n, seed):
    return pd.DataFrame(np.random.default_rng(seed).random((n, 2)), columns=["a", "b"])


def results(n, seed, level, f=flattering):
    table = settings(n, seed).assign(mesh=level)
    return table.assign(**f(table))


def informed(cheap=None, num_real=8, **options):
    cheap = results(60, 0, "coarse") if cheap is None else cheap
    table = pd.concat([cheap, results(num_real, 1, "fine")], ignore_index=True)
    given = {"inputs": INPUTS, "objectives": GOALS, "trials": table, "seed": 0}
    return Campaign(**given | options)


def error_of(campaign):
    new = settings(200, 2)
    return (campaign.predict(new).u - real(new)["u"]).abs().mean()


def test_the_start_is_mostly_cheap_and_repeats_some_of_it_for_real():
    batch = Campaign(INPUTS, GOALS, seed=0).ask(25)
    cheap, fine = (batch[batch.mesh == x][["a", "b"]] for x in ("coarse", "fine"))
    assert (len(cheap), len(fine)) == (21, 4)
    assert len(fine.merge(cheap)) == 4


def test_each_levels_start_goes_by_its_cost():
    levels = Fidelity({"fine": 10, "medium": 5, "coarse": 0.01})
    batch = Campaign(SETTINGS | {"mesh": levels}, GOALS, num_initial=4).ask(24)
    assert batch.mesh.tolist() == ["fine"] * 4 + ["medium"] * 8 + ["coarse"] * 12


@pytest.mark.parametrize(
    ("budget", "q", "asynchronous"), [(8.3, 1, False), (9, 7, False), (8, 3, True)]
)
def test_the_budget_is_a_cost_and_is_never_exceeded(
    budget, q, asynchronous, short_searches
):
    levels = []

    def f(x):
        levels.append(x["mesh"])
        return flattering(x)

    campaign = Campaign(INPUTS, GOALS, seed=0)
    with ThreadPoolExecutor(q) as executor:
        campaign.run(f, budget, q, executor, progress=False, asynchronous=asynchronous)
    tenths = levels.count("coarse") + 10 * levels.count("fine")
    assert 10 * budget - 10 < tenths <= 10 * budget
    assert campaign.spent == tenths / 10
    assert "pending" not in set(campaign.trials.status)
    campaign.run(f, budget, progress=False)
    assert len(levels) == len(campaign.trials) == (campaign.trials.trial.max() + 1)
    assert campaign.spent == tenths / 10


@pytest.mark.parametrize(("budget", "num_cheap"), [(2, 0), (5.3, 3), (6.9, 19)])
def test_a_small_budget_goes_to_real_runs_first_and_last(
    budget, num_cheap, short_searches
):
    inputs = INPUTS | {"c": Real(0, 1), "d": Real(0, 1)}
    levels = Campaign(inputs, GOALS).run(flattering, budget, progress=False).trials.mesh
    assert (levels == "coarse").sum() == num_cheap
    assert levels.iloc[0] == levels.iloc[-1] == "fine"


def test_cheap_runs_take_a_third_of_the_budget_while_real_ones_are_slow(short_searches):
    enough = threading.Event()
    levels = []

    def f(x):
        levels.append(x["mesh"])
        if levels.count("fine") > 4:
            enough.set()
        assert x["mesh"] == "coarse" or enough.wait(60)
        return flattering(x)

    with ThreadPoolExecutor(5) as executor:
        Campaign(INPUTS, GOALS).run(
            f, 9, 5, executor, progress=False, asynchronous=True
        )
    assert (levels.count("coarse"), levels.count("fine")) == (30, 6)


def test_a_cheap_level_that_always_fails_is_given_up(short_searches):
    campaign = Campaign(INPUTS, GOALS, seed=0)
    with pytest.warns(Warning, match="18 of 25 evaluations failed"):
        campaign.run(
            lambda x: real(x) if x["mesh"] == "fine" else 1 / 0, 9, 2, progress=False
        )
    assert campaign.hypervolume() > 0


def test_a_real_level_that_always_fails_stops_the_run():
    campaign = Campaign(INPUTS, GOALS, seed=0)
    with pytest.raises(RuntimeError, match=r"evaluations of `f` at \{'mesh': 'fine'\}"):
        campaign.run(
            lambda x: 1 / 0 if x["mesh"] == "fine" else real(x), 99, 6, progress=False
        )
    assert campaign.spent < 14


def test_the_outputs_bounds_are_not_those_of_a_biased_level():
    bounded = informed(output_bounds={"u": (-1, 3)})
    assert error_of(bounded) < 1.5 * error_of(informed())


def test_a_level_that_measures_only_a_limited_output_teaches_that():
    cheap = results(60, 0, "coarse").drop(columns="v")
    campaign = informed(cheap, objectives={"v": "min"}, constraints=["u <= 1"])
    assert error_of(campaign) < 1.5 * error_of(informed())


def test_a_constraint_rules_a_level_out(short_searches):
    campaign = informed(results(5, 0, "coarse")).revise(constraints=["mesh == 'fine'"])
    assert set(campaign.ask(3).mesh) == {"fine"}
    assert campaign.spent == 8.5


def test_only_real_runs_count_for_the_front():
    campaign = informed()
    plain = Campaign(SETTINGS, GOALS, trials=results(8, 1, "fine").drop(columns="mesh"))
    assert campaign.front().u.tolist() == plain.front().u.tolist()
    far = {"u": 3, "v": 3}
    assert campaign.hypervolume(far) == plain.hypervolume(far)
    assert campaign.ref_point["u"] > 0
    assert campaign.plot().axes[1].lines[0].get_xdata()[-1] == pytest.approx(14)


def test_predictions_and_choices_speak_of_the_real_level():
    campaign = informed()
    found = campaign.predict(settings(5, 3).assign(mesh="coarse"))
    assert_frame_equal(found, campaign.predict(settings(5, 3)))
    for table in found, campaign.front(predicted=True), campaign.recommend(2):
        assert (table.mesh == "fine").all()
        assert table.u.to_numpy() == pytest.approx(real(table)["u"], abs=0.06)
    only_cheap = campaign.front(predicted=True).query("trial < 60")
    assert len(only_cheap)
    assert (only_cheap.replicates == 0).all()
    assert only_cheap.u_measured.isna().all()
    assert len(campaign.plot_effects().axes) == 4


@pytest.mark.parametrize("factor", [1.0, -300.0])
def test_cheap_readings_teach_the_model_in_any_unit_or_sign(factor):
    cheap = results(60, 0, "coarse")
    campaign = informed(cheap.assign(u=factor * cheap.u))
    assert error_of(campaign) < error_of(informed(cheap[:0])) / 3
    agreement = campaign.diagnose().table.agreement_coarse
    assert math.copysign(1, factor) * agreement.u > 0.98


def test_a_useless_level_does_no_harm_and_is_not_run():
    campaign = informed(results(60, 0, "coarse", unrelated), 20)
    assert error_of(campaign) < 1.2 * error_of(informed(results(0, 0, "coarse"), 20))
    assert campaign.diagnose().table.agreement_coarse.abs().max() < 0.5
    assert (campaign.ask(4).mesh == "fine").all()


def test_a_useless_level_between_two_others_hides_neither():
    levels = Fidelity({"coarse": 0.1, "medium": 0.3, "fine": 1})
    cheap = pd.concat([results(60, 0, "coarse"), results(20, 4, "medium", unrelated)])
    campaign = informed(cheap, inputs=SETTINGS | {"mesh": levels})
    assert error_of(campaign) < 1.5 * error_of(informed())


def test_a_level_may_measure_only_some_outputs(short_searches):
    campaign = informed(results(60, 0, "coarse").drop(columns="v"))
    assert error_of(campaign) == pytest.approx(error_of(informed()), rel=0.01)
    assert math.isnan(campaign.diagnose().table.agreement_coarse.v)
    assert len(campaign.ask(2)) == 2


def in_doubt(cost):
    inputs = SETTINGS | {"mesh": Fidelity({"coarse": cost, "fine": 1})}
    return informed(results(8, 0, "coarse"), inputs=inputs, num_initial=0)


@pytest.mark.parametrize(("cost", "level"), [(1e-6, "coarse"), (0.99, "fine")])
def test_the_level_is_chosen_by_its_cost(cost, level):
    batch = in_doubt(cost).ask(5)
    assert (batch.mesh == level).mean() > 0.6
    assert not batch.duplicated(["a", "b"]).any()


@pytest.mark.parametrize(("cost", "has_cheap_runs"), [(1e-6, True), (0.99, False)])
def test_each_setting_of_a_plate_gets_its_best_level(cost, has_cheap_runs, monkeypatch):
    """Where the model is sure of a gain, even a free reading is worth less."""
    shortfalls = []

    def watched(search, choose=Search._by_cover):
        X = choose(search)
        space = search._options.space
        worth = search.scorers.own_value()
        for unit_x in space.to_unit(X).split(1):
            shortfalls.append(worth(space.at_each_level(unit_x)).max() - worth(unit_x))
        return X

    monkeypatch.setattr(Search, "_by_cover", watched)
    batch = in_doubt(cost).ask(33)
    assert len(shortfalls) == 33
    assert max(shortfalls) < 1e-6
    assert (batch.mesh == "coarse").any() == has_cheap_runs
    assert not batch.duplicated(["a", "b"]).any()


@pytest.mark.parametrize("q", [2, 33])
@pytest.mark.parametrize("level", ["coarse", "fine"])
def test_fixed_sets_the_level(q, level, short_searches):
    for campaign in informed(), Campaign(INPUTS, GOALS):
        assert (campaign.ask(q, fixed={"mesh": level}).mesh == level).all()


def test_candidates_shared_and_totals_go_with_levels(short_searches):
    pool = settings(30, 5)
    assert set(Campaign(INPUTS, GOALS).ask(22, candidates=pool).mesh) == {
        "coarse",
        "fine",
    }
    campaign = informed()
    assert len(campaign.ask(3, candidates=pool).merge(pool)) == 3
    assert set(campaign.ask(2, candidates=pool.assign(mesh="coarse")).mesh) == {
        "coarse"
    }
    assert campaign.ask(3, shared=["mesh"]).mesh.nunique() == 1
    assert campaign.ask(5, totals=["a <= 1"]).a.sum() <= 1 + 1e-6


def test_formulas_limits_categories_and_failures_go_with_levels(short_searches):
    def f(x):
        if x["mesh"] == "coarse" and x["b"] > 0.8:
            raise ArithmeticError("the mesh tore")
        return flattering(x) | {"w": x["a"] + 0.1 * (x["salt"] == "tin")}

    campaign = Campaign(
        INPUTS | {"salt": Choice(["tin", "zinc", "lead"])},
        {"sum": "min", "a": "min"},
        ["w >= 0.2"],
        formulas={"sum": "u + 2 * v"},
        seed=0,
    )
    with pytest.warns(Warning, match="evaluations failed"):
        campaign.run(f, 10, 2, progress=False)
    assert len(campaign.front()) > 1
    assert (campaign.front().w >= 0.2).all()
    assert campaign.expected_gain() >= 0


def test_it_is_saved(tmp_path, short_searches):
    inputs = SETTINGS | {"mesh": Fidelity({8: 0.1, 2.5: 0.2, "fine": 1})}
    campaign = informed(results(20, 0, 8), inputs=inputs, num_initial=0)
    campaign.ask(5)
    campaign.save(tmp_path / "run.json")
    loaded = Campaign.load(tmp_path / "run.json")
    assert loaded.spent == 10
    assert_frame_equal(loaded.ask(2), campaign.ask(2))


def test_it_can_be_added_midway(short_searches):
    plain = Campaign(SETTINGS, GOALS, trials=results(8, 1, "fine").drop(columns="mesh"))
    with pytest.raises(ValueError, match="the old trials had"):
        plain.revise(inputs=INPUTS)
    campaign = plain.revise(inputs=INPUTS, trials=plain.trials.assign(**FINE))
    assert campaign.hypervolume() == plain.hypervolume()
    assert campaign.ref_point == plain.ref_point
    batch = campaign.ask(10)
    assert (batch.mesh == "coarse").all()
    assert len(batch.merge(plain.trials, on=["a", "b"])) == 8


def test_it_can_take_the_place_of_a_context():
    inputs = SETTINGS | {"mesh": Choice(["coarse", "fine"])}
    campaign = informed(inputs=inputs, context={"mesh": "coarse"}).revise(inputs=INPUTS)
    assert not campaign.context
    assert (campaign.front().mesh == "fine").all()


def test_a_dropped_level_still_teaches_and_is_never_real(short_searches):
    levels = Fidelity({"medium": 0.5, "fine": 1})
    campaign = informed().revise(inputs=SETTINGS | {"mesh": levels})
    assert error_of(campaign) == pytest.approx(error_of(informed()), rel=0.01)
    assert "coarse" not in set(campaign.ask(12).mesh)
    for inputs in SETTINGS, SETTINGS | {"mesh": Choice(["coarse", "fine"])}:
        with pytest.raises(ValueError, match="would count as real"):
            campaign.revise(inputs=inputs)


@pytest.mark.parametrize(
    ("costs", "message"),
    [
        ({"fine": 1}, "two levels or more"),
        (["coarse", "fine"], "two levels or more"),
        ({"coarse": 0, "fine": 1}, "'coarse' costs 0"),
        ({"coarse": -1, "fine": 1}, "positive"),
        ({"coarse": 1, "fine": math.inf}, "positive"),
        ({"coarse": "1", "fine": 2}, "positive"),
        ({"coarse": 1, "fine": 2, "other": 2.0}, r"\['fine', 'other'\] tie"),
    ],
)
def test_bad_costs_are_refused(costs, message):
    with pytest.raises(ValueError, match=message):
        Fidelity(costs)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Campaign(INPUTS | {"steps": INPUTS["mesh"]}, GOALS), "takes one"),
        (lambda: Campaign(INPUTS, GOALS | {"mesh": "min"}), "among the `objectives`"),
        (lambda: Campaign(INPUTS, dict.fromkeys("tuvwxyz", "min")), "up to 6"),
        (lambda: Campaign(INPUTS, GOALS, context=FINE), "real level"),
        (lambda: informed().recommend(fixed=FINE), "real level"),
        (lambda: informed(num_real=1).predict(settings(1, 0)), "real level"),
        (lambda: informed().run(flattering, 0.5), "one real run"),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()

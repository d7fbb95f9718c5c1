"""The predicted front, the recommendation, and the plots that justify it."""

from itertools import combinations

import matplotlib.pyplot as plt
import moocore
import numpy as np
import pandas as pd
import pytest

from botorch_ehvi3d import Campaign, Choice, Real

INPUTS = {"a": Real(0, 1), "b": Real(0, 1), "kind $x^": Choice(["p", "q $y^"])}
REF = {"gain": -1.0, "cost": 1.5}


def replicated(seed=0):
    """Only the settings with b = 0 are good, by three deviations of the noise."""
    rng = np.random.default_rng(seed)
    rows = [(a, b) for a in np.linspace(0, 1, 6) for b in (0.0, 0.5, 1.0)] * 3
    table = pd.DataFrame(rows, columns=["a", "b"]).assign(**{"kind $x^": "p"})
    noise = 0.1 * rng.normal(size=(2, len(table)))
    table = table.assign(gain=table.a - 0.6 * table.b + noise[0], cost=table.a**2)
    return table.assign(smell=table.a + noise[1], run=[f"R${i}" for i in table.index])


def campaign_of(table, constraints=("smell <= 0.85",), **options):
    goals = {"gain": "max", "cost": "min"}
    given = {"trials": table, "noisy": True, "key": "run", "ref_point": REF}
    return Campaign(INPUTS, goals, constraints, **given | options)


@pytest.fixture(scope="module")
def campaign():
    table = replicated()
    table.loc[7, "gain"] += 0.55
    return campaign_of(table)


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    plt.close("all")


def test_a_lucky_replicate_does_not_reach_the_predicted_front(campaign):
    front, trials = campaign.front(predicted=True), campaign.trials
    assert 7 in set(campaign.front().trial)
    assert front[["a", "b"]].to_numpy().tolist() == [
        [a, 0] for a in np.linspace(0, 1, 6)[:5]
    ]
    means = trials.query("b == 0").groupby("a").gain.mean()
    assert front.gain_measured.tolist() == pytest.approx(means.iloc[:5].tolist())
    assert (front.replicates == 3).all()
    assert ((front.gain_low < front.a) & (front.a < front.gain_high)).all()
    assert front.run.tolist() == [f"R${i}" for i in front.trial]
    # At a = 0.8 the limit is half a deviation away.
    assert front.p_feasible.tolist() == pytest.approx([1, 1, 1, 1, 0.69], abs=0.15)


@pytest.mark.filterwarnings("ignore:The model takes")
def test_a_setting_with_a_discounted_reading_says_so():
    table = replicated()
    table.loc[3, "gain"] = -30
    front = campaign_of(table).front(predicted=True)
    assert front.trial[front.discounted].tolist() == [3]


@pytest.mark.parametrize("n", [1, 2, 3, 9])
@pytest.mark.parametrize("most", [0, 5000])
def test_the_recommendation_holds_the_most_volume(campaign, n, most, monkeypatch):
    monkeypatch.setattr("botorch_ehvi3d.report.choices._MOST_SUBSETS", most)
    volume = moocore.Hypervolume(list(REF.values()), maximise=[True, False])
    front = campaign.front(predicted=True)[list(REF)].to_numpy()
    best = max(volume(np.array(x)) for x in combinations(front, min(n, len(front))))
    found = volume(campaign.recommend(n)[list(REF)].to_numpy(copy=True))
    assert found == pytest.approx(best, rel=1e-12 if most else 0.01)


def test_weights_and_fixed_values_steer_it(campaign):
    assert campaign.recommend(weights={"gain": 1}).a.tolist() == [0.8]
    assert campaign.recommend(2, {"gain": 1, "cost": 9}).a.tolist() == [0.0, 0.2]
    tried, moved = (campaign.recommend(2, fixed={"b": b}) for b in (0.5, 0.25))
    assert tried[["b", "replicates"]].to_numpy().tolist() == [[0.5, 3]] * 2
    assert moved[["b", "replicates"]].to_numpy().tolist() == [[0.25, 0]] * 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.recommend(0), "`n`"),
        (lambda c: c.recommend(weights={"gian": 1}), "`weights`"),
        (lambda c: c.recommend(weights={"gain": -1}), "`weights`"),
        (lambda c: c.recommend(fixed={"b": 7}), "`fixed"),
        (lambda c: c.revise(constraints=["smell <= -5"]).recommend(), "No tried"),
        (lambda c: c.plot_front("a"), "`x` is 'a'"),
        (lambda c: c.plot_effects(ax=plt.subplots(2)[1]), "3 x 3"),
    ],
)
def test_bad_arguments_are_named(campaign, call, message):
    with pytest.raises(ValueError, match=message):
        call(campaign)


def test_predict_says_what_lies_far_outside():
    line = np.linspace(0, 0.6, 13)
    table = replicated()[:13].assign(a=line, b=line)
    probes = [(0.32, 0.3, "p"), (0.95, 0.95, "p"), (0, 0.6, "p"), (0.3, 0.3, "q $y^")]
    found = campaign_of(table).predict(pd.DataFrame(probes, columns=list(INPUTS)))
    assert found.extrapolated.tolist() == [False, True, True, True]


def test_the_plot_of_the_front_has_its_rows_limits_and_names(campaign):
    figure, axes = plt.subplots()
    assert campaign.plot_front("smell", "gain", ax=axes) is figure
    figure.canvas.draw()
    front, pick = campaign.front(predicted=True), campaign.recommend().iloc[0]
    lines = {line.get_label(): line.get_xydata().tolist() for line in axes.lines}
    assert lines["predicted front"] == front[["smell", "gain"]].to_numpy().tolist()
    assert lines[f"recommended: {pick.run}"] == [pytest.approx([pick.smell, pick.gain])]
    assert lines["limit"][0][0] == 0.85
    assert {text.get_text() for text in axes.texts} == set(front.run)


def test_the_plot_of_the_effects_shows_which_way(campaign):
    figure = campaign.plot_effects()
    figure.canvas.draw()
    slopes = [np.diff(axes.lines[0].get_ydata()).sum() for axes in figure.axes[:2]]
    assert slopes == pytest.approx([1, -0.6], abs=0.2)


@pytest.mark.parametrize(("m", "count"), [(1, 1), (3, 3), (8, 28)])
def test_all_pairs_are_drawn(m, count):
    table = replicated()[:8]
    table = table.assign(**{f"y{j}": np.sin(j + table.a + table.b) for j in range(m)})
    goals = {f"y{j}": "max" for j in range(m)}
    figure = Campaign(INPUTS, goals, trials=table).plot_front(ax=plt.subplots()[1])
    assert sum(bool(axes.lines) for axes in figure.axes) == count


def test_a_log_axis_keeps_its_powers_of_ten():
    table = replicated().assign(a=lambda t: 10**-t.a)
    campaign = Campaign({"a": Real(0.1, 1, log=True)}, {"gain": "max"}, trials=table)
    labels = campaign.plot_effects().axes[0].get_xticklabels()
    assert labels
    assert all(text.get_parse_math() for text in labels)


def measured_start():
    inputs = {"a": Real(0, 10), "b": Real(0, 10)}
    campaign = Campaign(inputs, {"y": "max", "z": "min"}, seed=0)
    batch = campaign.ask(16)
    y = 10 - (batch.a - 7) ** 2 / 5 + batch.b / 5
    return campaign, batch.assign(y=y, z=batch.a + batch.b)


@pytest.mark.filterwarnings("error::botorch.exceptions.BotorchWarning")
def test_a_recommendation_that_rests_on_a_slipped_decimal_says_so():
    campaign, results = measured_start()
    campaign.tell(results)
    campaign.recommend(3)
    campaign.tell({"trial": 8, "y": 10 * results.y[8]})
    with pytest.warns(Warning, match="Trial 8 is recommended, but its 'y'"):
        campaign.recommend()


@pytest.mark.filterwarnings("error::botorch.exceptions.BotorchWarning")
def test_a_sheet_that_undoes_a_correction_says_so():
    campaign, results = measured_start()
    campaign.tell(results)
    campaign.tell(results)
    campaign.tell({"trial": 0, "y": 1.0})
    campaign.forget(1, ["z"])
    with pytest.warns(Warning, match=r"'y' of trial 0 back to .*values like it: 2"):
        campaign.tell(results)


def test_what_is_missing_is_named():
    campaign, results = measured_start()
    campaign.tell(results.drop(columns="z"))
    with pytest.raises(ValueError, match=r"two values of each of \['z'\]\."):
        campaign.recommend()
    with pytest.raises(ValueError, match="trial 99, but there is no such trial"):
        campaign.tell({"trial": 99, "z": 3})

"""Where a campaign stands, and whether to trust it."""

import math

import moocore
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from pandas.testing import assert_frame_equal

from botorch_ehvi3d import EHVI, Campaign, Optimizer, Real, fit_gp
from tests.campaign.coating import fresh, measure, measured, started
from tests.functions import UNIT_SQUARE, two_hills
from tests.helpers import rand, tensor


def test_the_hypervolume_and_its_running_value():
    campaign = fresh()
    assert (campaign.hypervolume(), campaign.ref_point) == (0, None)
    Y = campaign.run(measure, 12, 2, progress=False).trials[["hardness", "cost"]]
    worst = Y.hardness[:10].min(), Y.cost[:10].max()
    ref = np.add(worst, np.ptp(Y[:10].to_numpy(), axis=0) * [-0.1, 0.1])
    assert list(campaign.ref_point.values()) == pytest.approx(ref)
    expected = [
        moocore.hypervolume(Y[:n].to_numpy(copy=True), ref=ref, maximise=[True, False])
        for n in range(1, 13)
    ]
    assert campaign.trials.hypervolume.tolist() == pytest.approx(expected)
    assert campaign.hypervolume() == pytest.approx(expected[-1])
    assert campaign.hypervolume({"cost": 9, "hardness": 0}) == pytest.approx(
        moocore.hypervolume(Y.to_numpy(copy=True), ref=[0, 9], maximise=[True, False])
    )


def test_the_optimisers_hypervolume_and_stopping_rule():
    optimizer = Optimizer(UNIT_SQUARE, 2, ref_point=[-1, -1], num_initial=20)
    optimizer.run(two_hills, 20, 3, progress=False, stop=lambda one: len(one.X) > 4)
    assert (len(optimizer.X), len(optimizer.X_pending)) == (6, 0)
    for given, ref in (None, [-1, -1]), ([-2, -3], [-2, -3]):
        truth = moocore.hypervolume(optimizer.Y.numpy(), ref=ref, maximise=True)
        assert optimizer.hypervolume(given) == pytest.approx(truth)
    with pytest.raises(TypeError, match="`stop`"):
        optimizer.run(two_hills, 9, stop=5)


def test_the_expected_gain_is_the_best_ehvi_and_changes_no_proposal():
    X = rand(12, 2)
    Y = tensor([two_hills(x) for x in X])
    table = pd.DataFrame(torch.cat([X, Y], 1).numpy(), columns=list("abuv"))
    definition = dict.fromkeys("ab", Real(0, 1)), dict.fromkeys("uv", "max")
    first, second = (Campaign(*definition, trials=table, seed=0) for _ in range(2))
    acqf = EHVI(fit_gp(X, Y, UNIT_SQUARE), list(first.ref_point.values()), Y=Y)
    best = acqf(rand(5000, 1, 2)).max().item()
    assert first.expected_gain() == pytest.approx(best / first.hypervolume(), rel=0.03)
    assert_frame_equal(first.ask(), second.ask())
    assert started(3).expected_gain() == math.inf
    first.run(
        lambda x: dict(zip("uv", two_hills(tensor([*x.values()])), strict=True)),
        60,
        2,
        progress=False,
        stop=lambda one: one.expected_gain() < 0.003,
    )
    assert 14 < len(first.trials) < 40


@pytest.mark.parametrize("glitch", [-60, 60])
def test_the_diagnosis_finds_the_glitch_the_inputs_and_the_noise(glitch):
    rng, campaign = (
        np.random.default_rng(0),
        fresh(
            objectives={"cost": "min", "hardness": "max", "luck": "max"}, num_initial=40
        ),
    )
    table = measured(campaign.ask(40)).assign(luck=rng.normal(size=40))
    table["hardness"] += 0.3 * rng.normal(size=40) + glitch * (table.trial == 7)
    campaign.tell(table)
    diagnosis = campaign.diagnose()
    found = diagnosis.table
    assert found.glitches.tolist() == [[], [7], []]
    assert found.inputs["cost"] == ["resin"]
    assert found.r2["cost"] > 0.99 > 0.3 > found.r2["luck"]
    assert found.coverage.min() > 0.85
    assert [text.get_text() for text in diagnosis.figure.axes[2].texts] == ["7"]
    pyplot.close(diagnosis.figure)


@pytest.mark.parametrize("m", [2, 3, 8])
def test_names_show_as_typed(m):
    names = ["$\\bad{ or $", "_\u03b7_2", *(f"y{j}" for j in range(2, m))]
    campaign = Campaign(
        {"$x_$": Real(0, 1)}, dict.fromkeys(names, "min"), num_initial=9
    )
    campaign.tell(
        campaign.ask(9).assign(**dict(zip(names, rand(m, 9).numpy(), strict=True)))
    )
    for figure in campaign.plot(), campaign.diagnose().figure:
        # As a formula, the first name would raise here.
        figure.canvas.draw()
        texts = "".join(x.get_text() for x in figure.findobj(pyplot.Text))
        assert all(name in texts for name in names)
        pyplot.close(figure)

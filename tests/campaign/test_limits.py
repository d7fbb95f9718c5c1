"""Constraints as text, and inputs that a batch shares."""

import numpy as np
import pytest

from botorch_ehvi3d import Campaign, Choice, Integer, Real
from tests.campaign.coating import fresh, measured, started

PARTS = list("abcdefgh")
MIXTURE = [" + ".join(PARTS) + " == 1", f"count({', '.join(PARTS)}) <= 3"]


def blend(x):
    shares = np.array([x[name] for name in PARTS])
    aims = [0.6, 0, 0.3, 0, 0, 0.1, 0, 0], [0.2, 0, 0.3, 0, 0, 0.5, 0, 0]
    return {
        name: ((shares - aim) ** 2).sum() for name, aim in zip("uv", aims, strict=True)
    }


@pytest.mark.parametrize(("step", "q"), [(None, 4), (0.05, 6), (None, 9)])
def test_the_best_three_of_eight_ingredients_are_found(step, q):
    inputs = dict.fromkeys(PARTS, Real(0, 1, step=step))
    campaign = Campaign(inputs, {"u": "min", "v": "min"}, MIXTURE, seed=0)
    X = campaign.run(blend, 42, q, progress=False).trials[PARTS]
    assert X.sum(axis=1).tolist() == pytest.approx([1] * 42, abs=1e-9)
    assert ((X != 0).sum(axis=1) <= 3).all()
    assert not X.round(6).duplicated().any()
    assert campaign.trials.in_space.all()
    assert (campaign.front()[list("acf")].sum(axis=1) > 0.999).mean() > 0.8


def test_the_search_follows_a_curved_limit():
    inputs = {"a": Real(1, 16), "b": Integer(1, 16), "c": Real(0, 16)}
    campaign = Campaign(
        inputs, {"u": "max", "v": "max"}, ["a * b <= 32", "c**2 <= a"], seed=0
    )
    trials = campaign.run(
        lambda x: {"u": x["a"] + x["c"], "v": x["b"]}, 18, 2, progress=False
    ).trials
    assert trials.eval("a * b <= 32 and c**2 <= a").all()
    assert trials[-6:].eval("a * b > 31.5 or a > 15.9").mean() > 0.8


@pytest.mark.usefixtures("short_searches")
@pytest.mark.parametrize(
    ("text", "check"),
    [
        ("0.5 <= resin + heat / 2 <= 0.8", "0.499999 <= resin + heat / 2 <= 0.800001"),
        ("coats < 3", "coats <= 2"),
        ("coats != 2", "coats != 2"),
        ("resin * coats == 1.5", "abs(resin * coats - 1.5) < 1e-8"),
        ("max(resin, heat) >= sqrt(0.64)", "resin >= 0.8 or heat >= 0.8"),
        ("log(heat - 0.5) <= -1", "0.5 <= heat <= 0.8"),
        ("count(heat, resin) <= 1", "heat == 0"),
        ("-(2 * (`resin` - 1)) > 1.2", "resin < 0.4"),
    ],
)
def test_every_proposal_meets_a_limit(text, check):
    campaign = started(constraints=[text])
    campaign.ask()
    campaign.ask(5)
    assert campaign.trials.eval(check).all()


def test_any_name_can_be_used():
    inputs = {"lambda": Real(0, 1), "flow rate": Real(0, 1), "\u00b5": Choice([1, 4])}
    texts = ["lambda + `flow rate` * \u00b5 <= 1", "2 * yield >= 100", "yield <= 90"]
    campaign = Campaign(inputs, {"cost": "min"}, texts)
    batch = campaign.ask(3)
    assert (batch["lambda"] + batch["flow rate"] * batch["\u00b5"] <= 1).all()
    campaign.tell(batch.assign(cost=1, **{"yield": [49, 50, 91]}))
    assert campaign.trials.feasible.tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("resn <= 0.5", "slip for 'resin'"),
        ("resin + filler <= 1", "'filler', which is no input"),
        ("resin + <= 1", "cannot be read"),
        ("resin = 1", "cannot be read"),
        ("resin", "compares nothing"),
        ("resin ^ 2 <= 1", r"\*\*"),
        ("__import__('os').getcwd() <= 1", "calls '__import__'"),
        ("resin.real <= 1", "not arithmetic"),
        ("resin // 2 <= 1", "not arithmetic"),
        ("(resin, heat) <= 1", "not arithmetic"),
        ("resin <= 1 heat <= 1", "cannot be read"),
        ("resin <= 9**9**9**9", "not finite"),
        ("catalyst + resin <= 1", "categories are texts"),
        ("-" * 2000 + "resin <= 1", "nested"),
        ("(" * 300 + "resin" + ")" * 300 + " <= 1", "nested"),
        ("resin + " * 600 + "0 <= 1", "longer than"),
        ("resin + heat >= 3", "leaves no point"),
        ("resin * heat >= 3", "leaves no point"),
        ("2 <= odour <= 1", "no range"),
    ],
)
def test_a_bad_constraint_is_quoted(text, message):
    with pytest.raises(ValueError, match=message) as caught:
        fresh(constraints=["heat <= 0.9", text])
    assert f'"{text[:100]}' in str(caught.value)


def test_a_shared_value_is_chosen_for_the_batchs_gain():
    campaign = fresh(constraints=["resin * coats <= 2.5"])
    for _ in range(6):
        batch = campaign.ask(4, shared=["heat", "catalyst"])
        assert len(batch.drop_duplicates(["heat", "catalyst"])) == 1
        assert len(batch.drop_duplicates(["resin", "coats"])) == 4
        campaign.tell(measured(batch))
    assert campaign.trials.in_space.all()
    assert batch.catalyst[0] == "tin"
    assert abs(batch.heat[0] - 0.6) < 0.25


@pytest.mark.usefixtures("short_searches")
def test_a_shared_value_leaves_room_for_the_batch():
    campaign = Campaign({"oven": Integer(1, 3), "slot": Integer(1, 3)}, {"y": "max"})
    for _ in range(3):
        batch = campaign.ask(3, shared="oven")
        campaign.tell(batch.assign(y=batch.oven + batch.slot**2))
    assert campaign.trials.groupby("oven").slot.nunique().tolist() == [3, 3, 3]
    with pytest.raises(ValueError, match="exhausted"):
        campaign.ask(2, shared="oven")

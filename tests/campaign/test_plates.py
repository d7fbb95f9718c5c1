"""Large batches, the start, and limits on what a whole batch uses."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from botorch_ehvi3d import Campaign, Choice, Integer, Real
from tests.helpers import seeded

NAMES = list("abcd")
GOALS = {"u": "max", "v": "max"}


def measure(table):
    """The front is the diagonal from 2 to 5."""
    X = table[NAMES]
    u, v = (-((X - centre) ** 2).sum(axis=1) for centre in (2, 5))
    return table.assign(u=u, v=v, w=X.a + X.b)


def at_random(n, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).integers(0, 9, (n, 4)), None, NAMES)


def started(kind=Real, objectives=GOALS, constraints=None, **options):
    table = measure(at_random(40))
    if options.get("noisy"):
        table[["u", "v"]] += np.random.default_rng(0).normal(0, 1, (40, 2))
    inputs = {name: kind(0, 8) for name in NAMES}
    return Campaign(inputs, objectives, constraints, trials=table, seed=0, **options)


def share_near_the_front(batch):
    """Chance gives a fifth."""
    totals = measure(at_random(2000, 1)).eval("u + v")
    return (measure(batch).eval("u + v") > totals.quantile(0.8)).mean()


SET_UPS = {
    "plain": {},
    "limited": {"constraints": ["w <= 8"]},
    "noisy": {"noisy": True},
    "formula": {"objectives": {"u": "max", "s": "max"}, "formulas": {"s": "v + u / 9"}},
    "context": {"context": {"d": 3}},
}


@pytest.mark.parametrize("space", ["box", "grid", "pool"])
@pytest.mark.parametrize("name", SET_UPS)
def test_no_place_of_a_plate_or_of_the_next_is_filled_at_random(space, name):
    campaign = started(Integer if space == "grid" else Real, **SET_UPS[name])
    pool = at_random(6000, 2) if space == "pool" else None
    first, second = (campaign.ask(40, candidates=pool) for _ in range(2))
    assert not pd.concat([first, second])[NAMES].duplicated().any()
    assert share_near_the_front(first) > 0.9
    assert share_near_the_front(second) > 0.8
    if name == "limited":
        assert (measure(first).w < 8.1).mean() > 0.9


def test_a_plate_fills_the_part_of_the_front_that_pending_rows_leave():
    campaign = started()
    pending = np.linspace(2, 3.5, 300)
    campaign.tell(pd.DataFrame(dict.fromkeys(NAMES, pending)))
    assert (campaign.ask(12)[NAMES].mean(axis=1) > 3.5).mean() > 0.7


@pytest.mark.parametrize("seed", range(5))
def test_the_start_keeps_away_from_results_that_were_brought(seed):
    own = pd.DataFrame({"a": [0.15, 0.5, 0.85], "b": [0.2, 0.8, 0.3]})
    inputs = dict.fromkeys("ab", Real(0, 1))
    campaign = Campaign(inputs, GOALS, seed=seed)
    campaign.tell(own.assign(u=own.a, v=own.b))
    assert cdist(campaign.ask(3)[["a", "b"]], own).min() > 0.25


@pytest.mark.parametrize("is_listed", [False, True])
def test_the_start_tries_untried_categories_first(is_listed):
    inputs = {"a": Real(0, 1), "b": Real(0, 1), "salt": Choice(list("PQRST"))}
    own = pd.DataFrame(
        {"a": [0.1, 0.2, 0.1], "b": [0.1, 0.1, 0.2], "salt": list("PQP")}
    )
    campaign = Campaign(inputs, GOALS, trials=own.assign(u=own.a, v=own.b), seed=0)
    pool = pd.DataFrame(np.random.default_rng(0).random((5000, 2)), columns=["a", "b"])
    pool["salt"] = ["P"] * 4997 + list("RST")
    batch = campaign.ask(3, candidates=pool if is_listed else None)
    assert sorted(batch.salt) == list("RST")


@pytest.mark.parametrize("q", [2, 8])
def test_an_ingredient_that_is_left_out_is_exactly_zero(q):
    inputs = dict.fromkeys(NAMES, Real(0, 100))
    campaign = Campaign(inputs, GOALS, ["a + b + c + d == 100"], seed=0)
    for count in 10, q, q, q:
        t = campaign.ask(count)
        campaign.tell(t.assign(u=t.a - 0.002 * t.a**2, v=t.b - 0.003 * t.b**2))
    amounts = campaign.trials[NAMES].to_numpy()
    assert (amounts == 0).any()
    assert not ((amounts > 0) & (amounts < 1e-4)).any()
    assert amounts.sum(1) == pytest.approx(100, rel=1e-9)


@pytest.mark.parametrize("stage", ["start", "model", "both"])
@pytest.mark.parametrize("space", ["box", "grid", "pool"])
def test_a_batch_keeps_to_its_totals(stage, space):
    num_initial = {"start": 99, "model": 0, "both": 44}[stage]
    campaign = started(Integer if space == "grid" else Real, num_initial=num_initial)
    pool = at_random(3000, 2) if space == "pool" else None
    totals = ["a <= 9", "2 * b + c <= 40", "d >= 50"]
    batch = campaign.ask(8, candidates=pool, totals=totals)
    assert len(batch.drop_duplicates(NAMES)) == 8
    assert batch.a.sum() <= 9 + 1e-6
    assert batch.eval("2 * b + c").sum() <= 40 + 1e-6
    assert batch.d.sum() >= 50 - 1e-6


def test_a_stock_is_used_where_it_gains_and_not_in_equal_shares():
    batch = started().ask(8, totals="a <= 20")
    assert 17 < batch.a.sum() <= 20 + 1e-6
    assert batch.a.max() > 3


@pytest.mark.parametrize("limit", [0, 1e-3])
def test_a_stock_may_be_all_but_gone(limit):
    assert started().ask(6, totals=[f"a <= {limit}"]).a.sum() <= limit * (1 + 1e-8)


def test_totals_count_formulas_and_idle_inputs_and_go_with_shared():
    inputs = {
        "metal": Choice(["Pd", "Ni"]),
        "dose": Real(1, 2, only_if="metal == 'Pd'"),
        "heat": Real(0, 9),
        "time": Real(0, 9),
    }
    campaign = Campaign(inputs, GOALS, formulas={"dear": "metal == 'Pd'"}, seed=0)
    for totals in ["dear < 3", "heat <= 16"], ["dose <= 2.9", "heat <= 16"]:
        batch = campaign.ask(
            8, totals=totals, shared="heat" if campaign.ref_point else ()
        )
        assert (batch.metal == "Pd").sum() <= 2
        assert batch.heat.sum() <= 16 + 1e-6
        campaign.tell(batch.assign(u=batch.dose.fillna(0), v=batch.heat))
    assert batch.heat.nunique() == 1


@seeded(3)
@given(st.integers(-6, 6))
def test_totals_follow_the_users_units(power):
    def batch(unit):
        table = measure(at_random(30)).assign(a=lambda t: t.a * unit)
        inputs = dict.fromkeys(NAMES, Real(0, 8)) | {"a": Real(0, 8 * unit)}
        pool = at_random(500, 2).assign(a=lambda t: t.a * unit)
        campaign = Campaign(inputs, GOALS, trials=table, seed=0)
        return campaign.ask(6, candidates=pool, totals=f"a <= {11 * unit!r}")

    assert batch(4.0**power)[list("bcd")].equals(batch(1.0)[list("bcd")])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a <= -1", "No batch of 4"),
        ("a >= 33", "No batch of 4"),
        ("u <= 3", "no input"),
        ("a <= b", "a number on one side"),
        ("a == 3", "no upper or lower limit"),
        ("a <= 1 or b <= 1", "no upper or lower limit"),
        ("a <= 1 / 0", "not finite"),
        ("a", "The total"),
    ],
)
def test_totals_that_cannot_be_kept_or_read_are_refused(text, message):
    campaign = started()
    with pytest.raises(ValueError, match=message):
        campaign.ask(4, totals=[text])
    assert len(campaign.trials) == 40


@pytest.mark.parametrize("kind", [Real, Integer])
@pytest.mark.parametrize("num_initial", [0, 99])
def test_a_shared_value_leaves_room_for_the_totals(kind, num_initial):
    table = at_random(8)[["a", "b"]].assign(
        u=lambda t: t.a + t.b, v=lambda t: t.a - t.b
    )
    inputs = {"a": Integer(0, 8), "b": kind(0, 8)}
    campaign = Campaign(inputs, GOALS, trials=table, num_initial=num_initial, seed=0)
    batch = campaign.ask(5, shared="a", totals=["a <= 10", "a + b <= 24"])
    assert batch.a.nunique() == 1
    assert batch.a.sum() <= 10
    assert batch.eval("a + b").sum() <= 24 + 1e-6


def test_a_large_grid_is_listed_before_its_totals_are_refused():
    campaign = Campaign(dict.fromkeys(NAMES, Integer(0, 9)), GOALS, seed=0)
    batch = campaign.ask(20, totals="a + b + c + d <= 42")
    assert batch[NAMES].sum().sum() <= 42


@pytest.mark.parametrize("q", [4, 24, 96])
def test_on_a_noisy_grid_the_repeats_go_to_the_front(q):
    table = pd.MultiIndex.from_product([range(6), range(8)], names=["a", "b"]).to_frame(
        False
    )
    noise = np.random.default_rng(0).normal(0, 0.1, (2, 48))
    table = table.assign(
        u=table.a - 3 * table.b + noise[0], v=-table.a - 3 * table.b + noise[1]
    )
    inputs = {"a": Integer(0, 5), "b": Integer(0, 7)}
    campaign = Campaign(inputs, GOALS, trials=table, noisy=True, seed=0)
    batch = campaign.ask(q)
    assert (batch.b == 0).mean() > 0.9
    assert batch.a.nunique() >= min(q, 6)
    assert not campaign.ask(q, totals="b <= 0").b.any()


def test_a_first_plate_spreads_a_small_stock_in_usable_doses():
    campaign = Campaign(dict.fromkeys("abc", Real(0, 10)), GOALS, seed=0)
    assert campaign.ask(24, totals="a <= 20").a.median() > 0.4

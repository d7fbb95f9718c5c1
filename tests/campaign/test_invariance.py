"""Units, zeros, orders and names are the user's affair, and change no answer."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from botorch_ehvi3d import Campaign, Choice, Fidelity, Optimizer, Real
from tests.helpers import seeded

pytestmark = pytest.mark.filterwarnings("ignore:The model takes")
NUMBERS, OUTPUTS = list("abuvw"), list("uvw")
SHAPES = {
    "smooth": lambda y: y,
    "tail": lambda y: np.exp(4 * y),
    "clipped": lambda y: y.clip(*np.quantile(y, [0.3, 0.8])),
    "counts": lambda y: (3 * y).round(),
    "glitch": lambda y: y - 40 * (y == y[3]),
    "penalty": lambda y: y.where(y > y.quantile(0.1), -1e7),
}


def laboratory(seed, shape):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((20, 2)), columns=list("ab"))
    table = table.assign(trial=range(20), kind=rng.choice(list("PQR"), 20))
    table["u"] = SHAPES[shape](
        np.sin(3 * table.a) + table.b + 0.3 * (table.kind == "Q")
    )
    table["v"] = (table.a - 0.2) ** 2 + table.b + 0.02 * rng.normal(size=20)
    return table.assign(w=np.cos(5 * table.a * table.b), v_sem=0.01)


def answers(table, units, zeros, names, order, noisy):
    """In the first units, of a campaign that is told all in the others."""

    def moved(name, x):
        return x * units[name] + zeros[name]

    table = table.assign(**{x: moved(x, table[x]) for x in NUMBERS})
    table = table.assign(kind=table.kind.map(names), v_sem=table.v_sem * units["v"])
    inputs = {x: Real(moved(x, 0), moved(x, 1)) for x in "ab"}
    inputs["kind"] = Choice(names.values())
    rng = np.random.default_rng(order)
    campaign = Campaign(
        {x: inputs[x] for x in rng.permutation(list(inputs))},
        {"u": "max", "v": "min"},
        [f"w >= {moved('w', -0.5)!r}"],
        trials=table.iloc[rng.permutation(20), rng.permutation(table.shape[1])],
        noisy=noisy,
    )
    found = campaign.predict(table.assign(a=table.a[::-1].to_numpy()))
    diagnosis = campaign.diagnose().table
    for x in OUTPUTS:
        found[[x, f"{x}_low", f"{x}_high"]] -= zeros[x]
        found[[x, f"{x}_std", f"{x}_low", f"{x}_high"]] /= units[x]
        diagnosis.loc[x, ["floor", "ceiling"]] -= zeros[x]
        diagnosis.loc[x, ["rmse", "floor", "ceiling"]] /= units[x]
    return found.drop(columns=list(inputs)), diagnosis, campaign.expected_gain()


@pytest.mark.parametrize("shape", SHAPES)
@seeded(3)
@given(st.integers(0, 10**6), st.sampled_from([None, False, True]))
def test_the_answers_follow_the_users_units(shape, seed, noisy):
    table, rng = laboratory(seed, shape), np.random.default_rng(seed)
    units = dict(zip(NUMBERS, (10 ** rng.uniform(-8, 8, 5)).tolist(), strict=True))
    zeros = {x: units[x] * float(rng.uniform(-100, 100)) for x in NUMBERS}
    same = dict.fromkeys(NUMBERS, 1), dict.fromkeys(NUMBERS, 0), {x: x for x in "PQR"}
    first = answers(table, *same, 0, noisy)
    second = answers(table, units, zeros, {"P": "z", "Q": "x", "R": "y"}, seed, noisy)
    assert_frame_equal(second[0], first[0], rtol=1e-4, atol=1e-4)
    assert_frame_equal(second[1], first[1], rtol=1e-4, atol=1e-4)
    # With noise, the fronts are drawn at random.
    assert second[2] == pytest.approx(first[2], rel=0.1)


@seeded(4)
@given(st.integers(0, 10**6))
def test_what_is_declared_follows_the_users_units_too(seed):
    table, rng = (
        laboratory(seed, "smooth").drop(columns="v_sem"),
        np.random.default_rng(seed),
    )
    known = pd.DataFrame(rng.random((4, 3)), list("PQRS"), list("xyz"))

    def front(unit, zero, order):
        properties = (known * [unit, -1, 1 / unit] + [0, zero, 0]).iloc[
            order, order[order < 3]
        ]
        inputs = {
            "a": Real(0, unit),
            "b": Real(zero, zero + 1),
            "kind": Choice(known.index[order], properties=properties),
        }
        return Campaign(
            inputs,
            {"share": "max", "price": "min"},
            ["w >= v - 2"],
            formulas={
                "share": f"u / (2 + v) / {unit}",
                "price": f"(kind.x + a) / {unit}",
            },
            context={"b": zero + 0.5},
            trials=table.assign(a=unit * table.a, b=zero + table.b, u=unit * table.u),
        ).front(predicted=True)[["trial", "share", "share_low", "price", "p_feasible"]]

    first = front(1.0, 0.0, np.arange(4))
    second = front(float(10 ** rng.uniform(-6, 6)), 50.0, rng.permutation(4))
    assert_frame_equal(second, first, rtol=1e-4, atol=1e-4)


@seeded(4)
@given(st.integers(0, 10**6))
def test_outputs_in_rows_of_their_own_and_an_input_objective_follow_the_units(seed):
    rng = np.random.default_rng(seed)
    table = laboratory(seed, "smooth")[["a", "b", "u", "w"]]

    def front(unit, is_split):
        rows = table.assign(a=unit * table.a, w=unit * table.w)
        if is_split:
            late = rows.drop(columns="u").iloc[rng.permutation(20)]
            rows = pd.concat([rows.drop(columns="w"), late])
        inputs = {"a": Real(0, unit), "b": Real(0, 1)}
        # One result lies exactly on the limit.
        limit = f"w / {unit!r} >= {float(table.w.min())!r}"
        campaign = Campaign(inputs, {"u": "max", "a": "min"}, limit, trials=rows)
        assert campaign.trials.feasible.all()
        return campaign.front()[["trial", "b", "u"]]

    assert_frame_equal(front(float(10 ** rng.uniform(-8, 8)), True), front(1.0, False))


@seeded(4)
@given(st.integers(0, 10**6))
def test_neither_a_cheap_levels_units_nor_those_of_the_costs_matter(seed):
    rng = np.random.default_rng(seed)
    cheap = laboratory(seed, "smooth")[["a", "b", "u", "v"]]
    real = cheap[:7].assign(u=cheap.u + 0.3 * cheap.a**2, v=cheap.v - 0.2 * cheap.b)

    def answers(unit, zero, costs):
        low, high = sorted(costs, key=costs.get)
        readings = cheap.assign(u=unit * cheap.u + zero, v=unit * cheap.v - zero)
        campaign = Campaign(
            {"level": Fidelity(costs), "a": Real(0, 1), "b": Real(0, 1)},
            {"u": "max", "v": "min"},
            trials=pd.concat([readings.assign(level=low), real.assign(level=high)]),
            num_initial=0,
            seed=0,
        )
        batch = campaign.ask(1)
        found = campaign.predict(cheap[["a", "b"]]).drop(columns="level")
        agreement = campaign.diagnose().table[f"agreement_{low}"]
        return found, [*agreement, batch.level[0] == high, campaign.spent / costs[high]]

    unit = float(10 ** rng.uniform(-6, 6))
    first = answers(1.0, 0.0, {"coarse": 0.1, "fine": 1})
    second = answers(unit, 50 * unit, {64: 3000, 8: 300})
    assert_frame_equal(second[0], first[0], rtol=1e-4, atol=1e-4)
    assert second[1] == pytest.approx(first[1], abs=1e-4)


@seeded(6)
@given(st.integers(0, 10**6), st.sampled_from(list(SHAPES)), st.booleans())
def test_the_optimiser_agrees_with_a_campaign(short_searches, seed, shape, noisy):
    table = laboratory(seed, shape).drop(columns="v_sem")
    table["kind"] = table.kind.map({"P": 0, "Q": 1, "R": 2})
    inputs = {"a": Real(0, 1), "b": Real(0, 1, step=0.125), "kind": Choice(range(3))}
    texts, options = ["a + b <= 1.9", "w >= -0.5"], {"noisy": noisy, "seed": seed}
    table = table.query("a + b <= 1.9").reset_index(drop=True)
    campaign = Campaign(
        inputs, {"u": "max", "v": (0.5, 0.6)}, texts, trials=table, **options
    )
    optimizer = Optimizer(
        [[0, 0, 0], [1, 1, 2]],
        2,
        targets={1: (0.5, 0.6)},
        constraints={2: (-0.5, None)},
        discrete_dims={1: np.arange(9) / 8},
        cat_dims={2: range(3)},
        inequality_constraints=[([0, 1], [-1, -1], -1.9)],
        **options,
    )
    optimizer.tell(X := table[list(inputs)], table[OUTPUTS])
    assert optimizer.hypervolume() == campaign.hypervolume()
    assert (
        optimizer.pareto_Y.tolist() == campaign.front()[["u", "v"]].to_numpy().tolist()
    )
    assert (
        optimizer.predict(X)[0].tolist()
        == campaign.predict(X)[OUTPUTS].to_numpy().tolist()
    )
    assert optimizer.ask(2).numpy() == pytest.approx(
        campaign.ask(2)[list(inputs)].to_numpy(), abs=1e-6
    )

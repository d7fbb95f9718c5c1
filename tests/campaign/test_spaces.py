"""A valid space is never refused, hung on or left."""

import numpy as np
import pytest
from botorch.exceptions import BotorchWarning
from hypothesis import given
from hypothesis import strategies as st

from botorch_ehvi3d import Campaign, Choice, Integer, Optimizer, Real
from tests.helpers import seeded

pytestmark = pytest.mark.usefixtures("short_searches")
GOALS = {"u": "max", "v": "min"}


def proposals(inputs, constraints, count=3):
    """Those of the start and of the model."""
    campaign = Campaign(
        inputs, GOALS, constraints, seed=0, num_initial=count, noisy=True
    )
    batch = campaign.ask(count)
    campaign.tell(batch.assign(u=np.sin(batch.trial), v=np.cos(batch.trial)))
    campaign.ask(2)
    assert campaign.trials.in_space.all()
    return campaign.trials


@st.composite
def spaces(draw):
    """Inputs, a point of them, and texts that hold there."""
    inputs, point = {}, {}
    for name in "abcdef"[: draw(st.integers(2, 6))]:
        step, first = draw(st.sampled_from([1, 5, 0.1, 0.01])), draw(st.integers(-2, 2))
        count = draw(st.sampled_from([4, 30, 10**4, 10**7]))
        low, high = round(first * step, 2), round((first + count) * step, 2)
        point[name] = round((first + draw(st.integers(0, count))) * step, 2)
        kinds = [Real(low, high), Real(low, high, step=step)]
        kinds.append(
            Choice(sorted({low, point[name], high}), ordered=draw(st.booleans()))
        )
        inputs[name] = draw(
            st.sampled_from(
                kinds + [Integer(low, high)] * (step == 1) if step == 1 else kinds
            )
        )
    texts = []
    for relation in draw(
        st.lists(st.sampled_from(["<=", ">=", "<", "==", "count", "*"]), max_size=3)
    ):
        names = draw(st.lists(st.sampled_from(list(inputs)), min_size=2, unique=True))
        if relation == "count":
            texts.append(
                f"count({', '.join(names)}) <= {sum(point[x] != 0 for x in names)}"
            )
        elif relation == "*":
            a, b = names[:2]
            texts.append(f"{a} * {b} <= {abs(point[a] * point[b]) * 1.5 + 1}")
        else:
            factors = {x: draw(st.sampled_from([1, -1, 2, 7, 0.3])) for x in names}
            total = sum(k * point[x] for x, k in factors.items()) + (relation == "<")
            terms = " + ".join(f"{k} * {x}" for x, k in factors.items())
            texts.append(f"{terms} {relation} {total!r}")
    return inputs, texts


@seeded(40)
@given(spaces())
def test_a_space_around_a_known_point_is_searched(space):
    inputs, texts = space
    trials = proposals(inputs, texts)
    gaps = {
        x: getattr(one, "step", isinstance(one, Integer)) or 0
        for x, one in inputs.items()
    }
    for name, one in inputs.items():
        if isinstance(one, Choice):
            assert trials[name].isin(one.values).all()
            gaps[name] = np.diff(one.values).min()
            continue
        assert trials[name].between(one.low, one.high).all()
        steps = (trials[name] - one.low) / (gaps[name] or np.inf)
        assert (steps - steps.round()).abs().max() < 1e-6
    size = trials[list(inputs)].abs().sum(axis=1) + 1
    for text in texts:
        left, relation, right = text.rsplit(" ", 2)
        if left.startswith("count"):
            excess = (trials[left[6:-1].split(", ")] != 0).sum(axis=1) - int(right)
        else:
            excess = (trials.eval(left) - float(right)) * (
                -1 if relation == ">=" else 1
            )
        if relation == "==":
            least = min(
                abs(float(k)) * gaps[x]
                for k, x in (t.split(" * ") for t in left.split(" + "))
            )
            excess = excess.abs() - least / 2
        assert (excess < (0 if relation == "<" else 1e-8 * size)).all(), text


@pytest.mark.parametrize(
    "one", [Integer(1, 9), Integer(200, 700), Real(0, 1, step=1e-6)]
)
def test_seven_inputs_in_strict_order(one):
    names = list("abcdefg")
    trials = proposals(dict.fromkeys(names, one), [" < ".join(names)])
    assert (np.diff(trials[names]) > 0).all()


@pytest.mark.parametrize(("d", "step"), [(3, 0.01), (160, 0.5), (4, 1e-7)])
def test_a_mixture_in_steps_adds_up_exactly(d, step):
    inputs = {f"x{i}": Real(0, 100, step=step) for i in range(d)}
    X = proposals(inputs, [" + ".join(inputs) + " == 100"])[list(inputs)]
    assert (X / step).round().sum(axis=1).tolist() == [round(100 / step)] * 5


def test_an_equation_that_steps_seldom_meet_holds_to_half_a_step():
    inputs = {"cement": Real(60, 700, step=1), "water": Real(110, 300, step=1)}
    inputs |= {"ash": Integer(1, 400), "stone": Integer(1300, 2400)}
    volume = "cement / 3150 + ash / 2400 + water / 1000 + stone / 2650"
    trials = proposals(inputs, [f"{volume} == 1", "water / cement <= 0.45"], 20)
    assert (trials.eval(volume) - 1).abs().max() <= 0.5 / 2400
    assert not trials.duplicated(list(inputs)).any()
    trials = proposals(inputs, ["cement / water == 2.718281828"])
    assert (trials.cement - 2.718281828 * trials.water).abs().max() < 1.5
    with pytest.raises(ValueError, match="leaves no point"):
        Campaign(inputs, GOALS, ["ash == 2.5"])


@pytest.mark.parametrize(
    ("text", "check"),
    [
        ("count(a, b, c, d) >= 3", "a + b + c + d >= 3"),
        ("count(a, b, c, d) == 2", "a + b + c + d == 2"),
        ("count(a, b) + count(c, d) <= 2", "a + b + c + d <= 2"),
        ("2 * count(a) + count(b, c, d) <= 2", "2 * a + b + c + d <= 2"),
        ("count(a) == count(b)", "a == b"),
    ],
)
def test_what_is_counted_can_be_weighed(text, check):
    campaign = Campaign(
        dict.fromkeys("abcd", Real(0, 1)), GOALS, [text, "a + b + c + d == 1"], seed=0
    )
    campaign.run(
        lambda x: {"u": x["a"] + x["b"] / 2, "v": x["a"]}, 18, 4, progress=False
    )
    X = campaign.trials[list("abcd" if "d" in text else "ab")]
    assert ((X == 0) | (X > 0.000999)).all(axis=None)
    assert (X > 0).astype(int).eval(check).all()


def test_the_start_fills_the_inside_of_a_cap():
    inputs = {f"x{i}": Real(0, 1) for i in range(8)}
    totals = (
        Campaign(inputs, GOALS, " + ".join(inputs) + " <= 1", num_initial=200)
        .ask(200)[list(inputs)]
        .sum(axis=1)
    )
    # The sum of a uniform point has the distribution Beta(8, 1).
    assert totals.quantile([0.1, 0.5]).tolist() == pytest.approx(
        [0.75, 0.917], abs=0.06
    )


def test_large_numbers_that_differ_by_one_stay_apart():
    lots = [2400101, 2400102, 2400103]
    campaign = Campaign({"lot": Choice(lots), "n": Integer(1, 10**9)}, GOALS, seed=0)
    assert campaign.ask(4, shared=["lot"]).lot.nunique() == 1
    pool = {"lot": lots[0], "n": [500_000_001, 500_000_002]}
    assert sorted(campaign.ask(2, candidates=pool).n) == pool["n"]
    with pytest.raises(ValueError, match="2400104 in column 0, which is no category"):
        Optimizer([[lots[0]], [lots[2]]], 1, cat_dims={0: lots}).tell([2400104], [1])


def test_what_lies_outside_the_space_is_neither_run_nor_barred_in_silence():
    old, seen = Campaign({"heat": Real(50, 150)}, GOALS, seed=0), []
    old.ask(4)
    new = old.revise(inputs={"heat": Real(50, 110)})
    with pytest.warns(BotorchWarning, match="pending trials .* outside today's space"):
        new.run(lambda x: seen.append(x["heat"]) or {"u": 1, "v": 2}, 4, progress=False)
    assert (len(seen), max(seen) <= 110) == (4, True)
    with pytest.warns(BotorchWarning, match="range of 'heat', with 110.6.*barred"):
        new.tell({"heat": 110.6, "u": 2, "v": 1})


@pytest.mark.parametrize(
    ("text", "message"),
    [("r\u00b2 <= 4", r"power of 'r'.*\*\*"), ("Slump (in) >= 6", "backticks")],
)
def test_a_name_that_means_something_else_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        Campaign({"r": Real(0, 3)}, GOALS, [text])


def test_a_sheet_of_all_options_offers_its_open_rows():
    inputs = {"a": Choice(range(4)), "b": Choice(range(3))}
    sheet = [
        {"a": i // 3, "b": i % 3, "u": i if i % 2 else "PENDING"} for i in range(12)
    ]
    campaign = Campaign(inputs, {"u": "max"}, trials=sheet, num_initial=2)
    first, second = campaign.ask(2), campaign.ask(4, candidates=sheet)
    assert 10 in first.trial.tolist()
    assert sorted([*first.trial, *second.trial]) == [0, 2, 4, 6, 8, 10]
    with pytest.raises(ValueError, match="exhausted"):
        campaign.ask()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ["2.5 / count(a, b) > 2", "1e308 / a >= 1e308 * b"])
def test_a_limit_that_overflows_somewhere_is_met_quietly(text):
    campaign = Campaign(dict.fromkeys("ab", Real(0, 2)), GOALS, [text])
    assert campaign.ask(4).eval("a * b <= 1.0001").all()


def test_a_dropped_category_from_a_file_is_a_finite_number_or_is_refused(tmp_path):
    (path := tmp_path / "a.csv").write_text("trial,in_space,n,u\n0,True,4,1\n")
    assert Campaign({"n": Choice([1, 2])}, GOALS, trials=path).trials.n.item() == 4
    path.write_text("trial,in_space,n,u\n0,True,1e999,1\n")
    with pytest.raises(ValueError, match="no category"):
        Campaign({"n": Choice([1, 2])}, GOALS, trials=path)

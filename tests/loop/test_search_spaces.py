import json

import pytest
import torch
from botorch.exceptions import BotorchWarning
from botorch.models import SingleTaskGP
from torch.testing import assert_close

from botorch_ehvi3d import Optimizer
from tests.functions import UNIT_SQUARE, two_hills
from tests.helpers import rand, tensor

STEPS = [i / 10 for i in range(11)]
BOUNDS = [[0, 0, 0, 1e-4, 2, 7, 5], [1, 1, 1, 1, 50, 9, 5]]
MIXTURE = [([0, 1, 2], [1, 1, 1], 1.0)]
SPACE = {
    "discrete_dims": {2: STEPS, 4: range(2, 51)},
    "cat_dims": {5: [7, 8, 9]},
    "log_dims": [3, 4],
    "equality_constraints": MIXTURE,
    "inequality_constraints": [(torch.tensor([0, 3]), tensor([-1, -2]), -0.9)],
}
strategies = pytest.mark.parametrize("strategy", ["ehvi", "aehvi"])


def recipe(x):
    """The front has 0.3 of the third part, 0.01, 10 and the middle category."""
    miss = (x[2] - 0.3) ** 2 + (x[3].log10() + 2) ** 2 / 9 + (x[4].log10() - 1) ** 2
    miss += 0.5 * (x[5] != 8)
    return [(x[0] - 0.1) ** 2 + miss, (x[0] - 0.6) ** 2 + miss]


def assert_in_the_space(X):
    assert ((tensor(BOUNDS)[0] <= X) & (tensor(BOUNDS)[1] >= X)).all()
    assert set(X[:, 2].tolist()) <= set(STEPS)
    assert torch.equal(X[:, 4:], X[:, 4:].round())
    assert_close(X[:, :3].sum(1), X.new_ones(len(X)), rtol=0, atol=1e-9)
    assert (X[:, 0] + 2 * X[:, 3] <= 0.9 + 1e-9).all()
    assert len(X.unique(dim=0)) == len(X)


@pytest.mark.parametrize(("strategy", "q"), [("ehvi", 2), ("aehvi", 6)])
def test_the_front_of_a_space_with_everything_is_found(strategy, q):
    optimizer = Optimizer(BOUNDS, 2, maximize=False, strategy=strategy, seed=0, **SPACE)
    X = optimizer.run(recipe, 56, q, progress=False).pareto_X
    assert_in_the_space(optimizer.X)
    assert (X[:, 5] == 8).all()
    assert (X[:, 3].log10() + 2).abs().median() < 0.3
    assert (X[:, 4] - 10).abs().median() <= 2
    assert X[:, 0].min() < 0.25 < 0.45 < X[:, 0].max()


@pytest.mark.usefixtures("short_searches")
@pytest.mark.parametrize(
    "options",
    [
        {"surrogate_search": "hype"},
        {"noisy": True},
        {"model_factory": SingleTaskGP},
        {"objective_bounds": [[0, 0], [9, 9]]},
        {"strategy": "aehvi"},
    ],
)
@pytest.mark.filterwarnings("ignore:Data .* is not contained")
def test_every_option_keeps_to_the_space_and_to_fixed_features(options, tmp_path):
    optimizer = Optimizer(BOUNDS, 2, maximize=False, seed=0, **SPACE, **options)
    first = optimizer.ask(1, fixed_features={0: 0.37})
    optimizer.run(recipe, 16, 14, progress=False).save(tmp_path / "run.json")
    X = optimizer.ask(2, fixed_features={0: 0.37, 5: 9})
    assert_in_the_space(torch.cat([optimizer.X, X]))
    assert X[:, [0, 5]].tolist() == [[0.37, 9]] * 2
    assert first[0, 0] == 0.37
    loaded = Optimizer.load(
        tmp_path / "run.json", model_factory=options.get("model_factory")
    )
    assert torch.equal(loaded.ask(2, fixed_features={0: 0.37, 5: 9}), X)


def test_the_design_spreads_over_levels_decades_and_the_inside_of_a_mixture():
    options = {"cat_dims": {0: [0, 1, 2, 3]}, "log_dims": [1], "num_initial": 8}
    X = Optimizer([[0, 1e-8], [3, 1]], 2, **options).ask(8)
    assert sorted(X[:, 0].tolist()) == [0, 0, 1, 1, 2, 2, 3, 3]
    assert sorted(X[:, 1].log10().floor().tolist()) == list(range(-8, 0))
    cube = [[0] * 3, [1] * 3]
    X = Optimizer(cube, 2, equality_constraints=MIXTURE, num_initial=60, seed=0).ask(60)
    assert (X > 0).all()
    assert (X.amax(0) > 0.6).all()


def test_categories_have_no_order():
    X = torch.cat([rand(24, 1), torch.arange(4).repeat(6)[:, None]], 1)
    Y, order = (X[:, :1] * (3 + X[:, 1:])).sin().repeat(1, 2), tensor([2, 0, 3, 1])
    predictions = []
    for labels in (X[:, 1], order[X[:, 1].long()]):
        optimizer = Optimizer([[0, 0], [1, 3]], 2, cat_dims={1: range(4)})
        optimizer.tell(points := torch.stack([X[:, 0], labels], 1), Y)
        predictions.append(optimizer.predict(points * tensor([0.9, 1])))
    assert_close(*predictions, rtol=1e-3, atol=1e-5)


def grid(**options):
    levels = {"discrete_dims": {0: [0, 0.5, 1]}, "cat_dims": {1: [0, 0.1, 0.7, 1]}}
    return Optimizer(
        **{"bounds": UNIT_SQUARE, "num_objectives": 2, "seed": 0} | levels | options
    )


@strategies
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_finite_space_is_used_up_without_a_repeat(strategy, dtype):
    optimizer = grid(strategy=strategy, bounds=torch.tensor(UNIT_SQUARE, dtype=dtype))
    with pytest.raises(ValueError, match=r"exhausted.* 12 points left"):
        optimizer.ask(13)
    with pytest.warns(BotorchWarning, match="exhausted"):
        optimizer.run(two_hills, 20, 5, progress=False)
    assert len(optimizer.X) == len(optimizer.X.unique(dim=0)) == 12
    with pytest.raises(ValueError, match=r"exhausted.* 0 points left"):
        optimizer.ask()


@strategies
def test_noise_allows_repeats(strategy):
    optimizer = grid(noisy=True, strategy=strategy).run(
        two_hills, 20, 5, progress=False
    )
    assert len(optimizer.X) == 20
    assert len(optimizer.X.unique(dim=0)) < 20
    batch = optimizer.ask(14)
    assert len(batch) == 14
    assert (batch[:, None] == optimizer.X).all(-1).any()


@pytest.mark.usefixtures("short_searches")
@strategies
def test_a_large_stepped_mixture(strategy):
    levels = dict.fromkeys(range(6), torch.linspace(0, 1, 21, dtype=torch.float64))
    options = {
        "discrete_dims": levels,
        "equality_constraints": [(range(6), [1] * 6, 1)],
    }
    optimizer = Optimizer([[0] * 6, [1] * 6], 2, strategy=strategy, seed=0, **options)
    X = optimizer.run(lambda x: two_hills(x[:2]), 20, 14, progress=False).X
    assert_close(X.sum(1), X.new_ones(20))
    assert_close(20 * X, (20 * X).round())
    assert len(X.unique(dim=0)) == 20


@strategies
def test_a_pool_gives_its_own_good_rows_once(strategy):
    pool = rand(3000, 2).repeat(2, 1)
    optimizer = Optimizer(UNIT_SQUARE, 2, strategy=strategy, seed=0)
    for _ in range(5):
        X = optimizer.ask(4, candidates=torch.cat([pool, pool + 2]))
        optimizer.tell(X, [two_hills(x) for x in X])
    assert (optimizer.X[:, None] == pool).all(2).any(1).all()
    assert len(optimizer.X.unique(dim=0)) == 20
    # No row of the pool beats one of the last batch.
    everything = tensor([two_hills(x) for x in pool[:3000]])
    assert not (everything > optimizer.Y[-4:, None]).all(2).any()
    with pytest.raises(ValueError, match="`candidates` is exhausted: it has 1 "):
        optimizer.ask(2, candidates=torch.cat([optimizer.X, pool[:1]]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"discrete_dims": [0]}, "`discrete_dims`"),
        ({"discrete_dims": {2: [0, 1]}}, "`discrete_dims`"),
        ({"cat_dims": {0: [0, 2]}}, r"`cat_dims\[0\]`"),
        ({"cat_dims": {0: []}}, r"`cat_dims\[0\]`"),
        ({"cat_dims": {0: [0, 1]}, "discrete_dims": {0: [0, 1]}}, "`cat_dims`"),
        ({"log_dims": [0]}, "`log_dims`"),
        ({"equality_constraints": ([0, 1], [1, 1], 1)}, "`equality_constraints`"),
        ({"inequality_constraints": [([0, 5], [1, 1], 1)]}, "`inequality_constraints`"),
        ({"inequality_constraints": [([0, 1], [1, 1], 3)]}, "empty"),
        (
            {
                "equality_constraints": [([0, 1], [1, 1], 0.5)],
                "discrete_dims": {0: [0, 1], 1: [0, 1]},
            },
            "empty",
        ),
    ],
)
def test_a_bad_space_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Optimizer(UNIT_SQUARE, 2, **options)


def test_bad_requests_are_refused_and_change_nothing():
    optimizer = Optimizer(BOUNDS, 2, **SPACE)
    for fixed in ({5: 7.5}, {0: 2}, {9: 0}, {0: 0.8, 1: 0.8}):
        with pytest.raises(ValueError, match="`fixed_features"):
            optimizer.ask(fixed_features=fixed)
    with pytest.raises(ValueError, match="No row of `candidates`"):
        optimizer.ask(candidates=rand(5, 7))
    for x, message in (
        ([0, 1, 0, 1, 2, 6, 5], "no category"),
        ([0, 1, 0, 0, 2, 7, 5], "log_"),
    ):
        with pytest.raises(ValueError, match=message):
            optimizer.tell(x, [1, 1])
    assert len(optimizer.to_dataframe()) == 0


def test_only_a_stepped_input_is_slow_to_be_dismissed(tmp_path):
    X = rand(12, 4) * tensor([2, 1, 1, 1])
    X[:, 0] = X[:, 0].round()
    X[:, 2] = tensor(STEPS)[torch.arange(12) % len(STEPS)]

    def lengthscales(**options):
        optimizer = Optimizer(
            [[0, 0, 0, 0], [2, 1, 1, 1]], 2, cat_dims={0: [0, 1, 2]}, **options
        )
        optimizer.tell(X, torch.stack([(6 * X[:, 1]).sin(), (6 * X[:, 1]).cos()], 1))
        optimizer.ask(1)
        optimizer.save(tmp_path / "run.json", overwrite=True)
        state = json.loads((tmp_path / "run.json").read_text())["state"]
        # The model's columns start with the inputs that are no categories.
        return tensor(state["hyperparameters"]).exp().T[:2]

    used, stepped = lengthscales(discrete_dims={2: STEPS})
    assert (3 * used < stepped).all()
    assert (1.5 * stepped < lengthscales()[1]).all()

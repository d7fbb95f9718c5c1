import pytest
import torch

from benchmarks.problems import make_problem
from benchmarks.studies import failures
from benchmarks.studies.suite import best_hypervolume
from botorch_ehvi3d import Optimizer
from tests.functions import UNIT_SQUARE, fragile, two_hills
from tests.helpers import hypervolume, rand, tensor

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.OptimizationWarning")

REF = [-0.5, -0.5]
STRATEGIES = ["aehvi", "ehvi"]
PARETO_SET = tensor([[a, 0.5] for a in torch.linspace(0.2, 0.8, 500).tolist()])
BEST = hypervolume(tensor([two_hills(x) for x in PARETO_SET]), REF)


def share(Y):
    return hypervolume(Y, REF) / BEST


@pytest.mark.parametrize(
    "options",
    [
        {"strategy": "aehvi"},
        {"strategy": "ehvi"},
        {"strategy": "aehvi", "surrogate_search": "hype"},
        {"objective_bounds": [[-1, -torch.inf], [0, 0]]},
    ],
)
@pytest.mark.parametrize("seed", range(2))
def test_the_front_is_found(options, seed):
    optimizer = Optimizer(UNIT_SQUARE, 2, seed=seed, **options)
    optimizer.run(two_hills, 24, q=6, progress=False)
    assert share(optimizer.pareto_Y) > 0.97
    assert (optimizer.X[-6:, 1] - 0.5).abs().max() < 0.03


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("seed", range(2))
def test_units_and_directions_are_the_users_own(strategy, seed):
    units = tensor([-1e-7, 1e8])
    bounds = tensor([[-5e4, 1e-6], [5e4, 2e-6]])

    def f(x):
        return units * tensor(two_hills((x - bounds[0]) / (bounds[1] - bounds[0])))

    optimizer = Optimizer(
        bounds, 2, strategy=strategy, maximize=[False, True], seed=seed
    )
    optimizer.run(f, 24, q=6, progress=False)
    assert share(optimizer.pareto_Y / units) > 0.97


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("seed", range(2))
def test_a_reference_point_focuses_the_search(strategy, seed):
    optimizer = Optimizer(
        UNIT_SQUARE, 2, strategy=strategy, ref_point=[-0.04, -1], seed=seed
    )
    optimizer.run(two_hills, 24, q=6, progress=False)
    assert (optimizer.Y[-6:, 0] > -0.045).all()


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("seed", range(2))
def test_a_small_feasible_region_is_found_and_kept_to(strategy, seed):
    def f(x):
        return [*two_hills(x), (x - tensor([0.5, 0.85])).square().sum()]

    limit = {2: (None, 0.01)}
    optimizer = Optimizer(
        UNIT_SQUARE, 2, strategy=strategy, constraints=limit, seed=seed
    )
    optimizer.run(f, 26, q=4, progress=False)
    assert not (optimizer.Y[:6, 2] <= 0.01).any()
    assert len(optimizer.pareto_X) >= 5
    assert all(f(x)[2] <= 0.01 for x in optimizer.pareto_X)
    assert optimizer.pareto_X[:, 1].min() < 0.76


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("seed", range(2))
def test_noise_is_seen_through(strategy, seed):
    optimizer = Optimizer(UNIT_SQUARE, 2, strategy=strategy, noisy=True, seed=seed)
    optimizer.run(
        lambda x: tensor(two_hills(x)) + 0.02 * torch.randn(2), 30, q=6, progress=False
    )
    assert share(tensor([two_hills(x) for x in optimizer.X])) > 0.95


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.filterwarnings("ignore:.*evaluations failed")
@pytest.mark.parametrize("seed", range(2))
def test_the_search_learns_to_stay_out_of_a_failing_region(strategy, seed):
    def f(x):
        return [torch.nan] * 2 if x[0] > 0.6 else fragile(x)

    optimizer = Optimizer(UNIT_SQUARE, 2, strategy=strategy, seed=seed, num_initial=12)
    # Only successes count for the start, after which the model has one batch to learn.
    optimizer.run(f, 60, q=4, progress=False, stop=lambda x: len(x.X) > 12)
    early = len(optimizer.X_failed)
    optimizer.run(f, len(optimizer.X) + early + 12, q=4, progress=False)
    assert len(optimizer.X_failed) - early <= 4


def test_a_front_along_the_border_of_a_failing_region_is_followed():
    runs = [failures.solve("disc_brake", "infeasible", "default", s) for s in (0, 1)]
    # Keeping away from the border would fail less often, and miss the front.
    volumes, counts = zip(*runs, strict=True)
    assert min(volumes) > 0.94 * best_hypervolume("disc_brake")
    assert sum(counts) < 53


def test_zdt3_does_not_stall_on_its_first_segments():
    problem = make_problem("zdt3")
    optimizer = Optimizer(problem.bounds, 2, maximize=False, seed=100)
    # All that is known lies over the first two of the five segments.
    start = rand(87, problem.bounds.shape[1])
    start[:, 0] *= 0.26
    optimizer.tell(start, problem(start))
    optimizer.run(problem, 135, q=5, progress=False)
    assert problem.igd_plus(optimizer.Y) < 0.02
    on_front = optimizer.X[optimizer.X[:, 1:].mean(1) < 0.01, 0]
    for low, high in (0.40, 0.46), (0.61, 0.66), (0.82, 0.86):
        assert ((low < on_front) & (on_front < high)).any()


@pytest.mark.parametrize("strategy", ["ehvi", "aehvi"])
@pytest.mark.parametrize("seed", range(2))
def test_a_tie_at_the_best_count_so_far_does_not_stop_its_progress(strategy, seed):
    def f(x):
        return [(20 * x[0]).round(), 1 - x[0] + x[1]]

    optimizer = Optimizer(
        [[0, 0], [1, 1]], 2, maximize=False, strategy=strategy, seed=seed
    )
    X = [[x / 20, y] for x in (10, 13, 16, 19) for y in (0.2, 0.7)]
    optimizer.tell(X, [f(x) for x in torch.tensor(X)])
    assert optimizer.run(f, 14, 2, progress=False).Y[:, 0].min() <= 4

import math
from itertools import combinations, pairwise, product

import moocore
import pytest
import torch
from torch.testing import assert_close

from benchmarks.problems import make_problem
from botorch_ehvi3d import hype
from botorch_ehvi3d.search import shared_fitness
from tests.helpers import hypervolume, rand, sphere, tensor, tied


def definition(Y, R, k):
    """Definition 3.6: over all k-subsets with the point, its share of what is lost."""
    n, values = len(Y), [0.0] * len(Y)
    axes = [pairwise(column.unique().tolist()) for column in torch.cat([Y, R]).T]
    for cell in product(*axes):
        lower, upper = tensor(cell).T
        if not (lower >= R).all(1).any():
            continue
        owners = set((upper <= Y).all(1).nonzero().flatten().tolist())
        for removed in combinations(range(n), k):
            for i in owners if owners <= set(removed) else ():
                values[i] += float((upper - lower).prod()) / len(owners)
    return tensor(values) / math.comb(n - 1, k - 1)


@pytest.mark.parametrize("m", [1, 2, 3])
@pytest.mark.parametrize("make", [tied, rand])
@pytest.mark.parametrize("num_references", [1, 3])
@pytest.mark.parametrize("block", [2**19, 40])
def test_exact_fitness_is_the_definition(m, make, num_references, block, monkeypatch):
    monkeypatch.setattr(shared_fitness, "_CELLS_PER_BLOCK", block)
    Y, R = make(5, m)[[0, 1, 2, 3, 4, 0]], 0.4 * rand(num_references, m)
    for k in (1, 3, 6):
        assert_close(hype.fitness(Y, R, k), definition(Y, R, k), rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize(("m", "lift"), [(2, 0), (3, 1), (4, 0), (4, 1)])
def test_sampled_fitness_approaches_the_definition(m, lift):
    Y, R = sphere(5, m) + lift, 0.1 * rand(2, m)
    for k in (2, 5):
        truth = definition(Y, R, k)
        estimate = hype.fitness(Y, R, k, 200_000)
        assert (estimate - truth).abs().max() < 0.03 * truth.max()
    assert torch.equal(estimate, hype.fitness(Y, R, 5, 200_000))
    assert not torch.equal(estimate, hype.fitness(Y, R, 5, 200_000, seed=1))


@pytest.mark.parametrize(
    ("m", "error"), [(2, 1e-12), (3, 1e-12), (6, 0.03), (25, 0.03)]
)
def test_with_k_equal_to_n_the_fitness_sums_to_the_hypervolume(m, error):
    Y = torch.cat([sphere(150 if m < 4 else 8, m), tied(5, m)])
    total = hype.fitness(Y, [0] * m).sum().item()
    assert total == pytest.approx(hypervolume(Y, [0] * m), rel=error, abs=0)


def test_with_k_equal_to_1_the_fitness_is_the_exclusive_contribution():
    Y = sphere(40, 3)
    truth = moocore.hv_contributions(Y.numpy(), ref=[0] * 3, maximise=True)
    assert_close(hype.fitness(Y, [0] * 3, 1), torch.from_numpy(truth))


def test_example_3_8():
    Y = tensor([[-10, -3, -2], [-8, -1, -8], [-6, -8, -10], [-4, -5, -11]])
    R = tensor([[-2, 0, 0], [0, -3, -4]])
    assert_close(hype.fitness(Y, R, 2, maximize=False), definition(-Y, -R, 2))
    # The cell that the paper works through has volume 8 and dominators b and c.
    corner, floor = tensor([-6, -1, -8]), tensor([-4, 0, -4])
    in_cell = hype.fitness(Y.maximum(corner), floor, 2, maximize=False)
    assert in_cell.tolist() == pytest.approx([0, 4 / 3, 4 / 3, 0])


def test_selection_removes_the_least_fit_one_by_one_from_the_last_front():
    Y = torch.cat([sphere(3, 3) + 2, sphere(10, 3) + 0.5, 0.4 * sphere(5, 3)])
    rows = list(range(3, 13))
    while len(rows) > 4:
        rows.pop(int(hype.fitness(Y[rows], [0] * 3, len(rows) - 4).argmin()))
    assert hype.select(Y, [0] * 3, 7).tolist() == [0, 1, 2, *rows]
    assert hype.select(-Y, [0] * 3, 7, maximize=False).tolist() == [0, 1, 2, *rows]


@pytest.mark.parametrize("m", [3, 5])
def test_thinning_500_points_to_10_beats_hundreds_of_random_choices(m):
    Y = sphere(500, m)
    luckiest = max(
        hypervolume(Y[torch.randperm(500)[:10]], [0] * m) for _ in range(300)
    )
    assert hypervolume(Y[hype.select(Y, [0] * m, 10)], [0] * m) > luckiest


@pytest.mark.parametrize("ref_point", [None, [2.0] * 3])
def test_optimize_reaches_the_front_of_dtlz2(ref_point):
    problem = make_problem("dtlz2")
    X, Y = hype.optimize(
        problem,
        problem.bounds,
        ref_point,
        population_size=20,
        generations=60,
        maximize=False,
    )
    assert_close(Y, problem(X))
    assert Y.norm(dim=1).median() < 1.01
    assert problem.hypervolume(Y) > 0.75


def test_optimize_makes_progress_at_fifty_objectives():
    problem = make_problem("dtlz2", 50, 59)

    def volume(generations):
        _, Y = hype.optimize(
            problem,
            problem.bounds,
            [1.5] * 50,
            population_size=20,
            generations=generations,
            num_samples=1000,
            maximize=False,
        )
        return ((1.5 * rand(20_000, 1, 50)) >= Y).all(-1).any(-1).double().mean()

    assert volume(40) > volume(0) + 0.1


def test_no_points_and_no_volume():
    assert hype.fitness([], [0, 0]).shape == (0,)
    for m in (2, 5):
        assert hype.fitness(-sphere(4, m), [0] * m).tolist() == [0] * 4
        assert len(hype.select(-sphere(4, m), [0] * m, 2).unique()) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hype.fitness(rand(3, 2), [0, 0], 4), "`k` is 4"),
        (lambda: hype.fitness(rand(3, 2), [0, 0, 0]), "`ref_point` has 3"),
        (lambda: hype.fitness(rand(5000, 3), [0] * 3), "`num_samples`"),
        (lambda: hype.fitness(rand(9, 5), [0] * 5, None, 10**9), "`num_samples`"),
        (lambda: hype.select([[1, math.nan]], [0, 0], 1), "`Y` holds NaN"),
        (lambda: hype.select(rand(3, 2), [0, 0], 4), "`size` is 4"),
        (
            lambda: hype.optimize(lambda X: X[0], [[0, 0], [1, 1]]),
            "`f` returned 1 rows",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

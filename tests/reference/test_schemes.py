from functools import partial

import pytest
import torch
from torch.testing import assert_close

from botorch_ehvi3d import decompose, functional, reference
from botorch_ehvi3d.reference import problem
from tests.helpers import rand, sphere, tied

ANY_SIZE = [
    reference.center_of_mass,
    reference.delta_hso,
    partial(reference.delta_hso, cached=False),
]
CASES = [
    (reference.grid_2d, 2),
    (reference.slice_update, 3),
    *((scheme, m) for scheme in ANY_SIZE for m in range(1, 6)),
]


@pytest.mark.parametrize(("scheme", "m"), CASES)
@pytest.mark.parametrize("make", [sphere, tied])
def test_every_scheme_agrees_with_the_slices(scheme, m, make, monkeypatch):
    monkeypatch.setattr(problem, "_NUMBERS_PER_CHUNK", 200)
    for n in (0, 1, 4, 8):
        Y, ref_point = make(n, m), -0.2 * torch.randint(2, (m,))
        mean, std = 1.2 * rand(2, 3, m), 0.5 * rand(2, 3, m)
        mean[0, 0], std[0, :2] = tied(1, m), 0
        expected = functional.ehvi(mean, std, decompose(Y, ref_point))
        assert_close(scheme(mean, std, Y, ref_point), expected, rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("m", [2, 3, 4, 5])
def test_monte_carlo_agrees_within_its_error(m):
    Y, mean, std = tied(8, m), 0.5 + 0.3 * rand(3, m), 0.1 + 0.2 * rand(3, m)
    value, error = reference.monte_carlo(mean, std, Y, [0] * m, num_samples=3000)
    exact = functional.ehvi(mean, std, decompose(Y, [0] * m))
    assert ((value - exact).abs() < 4 * error).all()
    assert (error < 0.1 * exact).all()


@pytest.mark.parametrize(
    ("scheme", "m", "n"),
    [
        (reference.grid_2d, 2, 50_000),
        (reference.slice_update, 3, 20_000),
        *((scheme, 8, 200) for scheme in (*ANY_SIZE, reference.monte_carlo)),
        (reference.center_of_mass, 200, 100),
        (reference.delta_hso, 250, 3000),
    ],
)
def test_hopeless_sizes_are_refused(scheme, m, n):
    with pytest.raises(ValueError, match=r"too large.*functional\.ehvi"):
        scheme(rand(m), rand(m), sphere(n, m), [0] * m)


def test_a_scheme_for_another_number_of_objectives_says_so():
    with pytest.raises(ValueError, match="this scheme is for 2"):
        reference.grid_2d(rand(3), rand(3), sphere(4, 3), [0] * 3)

import pytest
import torch
from torch.testing import assert_close

from botorch_ehvi3d.geometry.directions import spread_directions
from botorch_ehvi3d.integrals.asf import asf_moments, best_asf, clark_minimum
from tests.helpers import hypervolume, rand, sphere, tensor, value_and_gradient
from tests.oracle import mp


@pytest.mark.parametrize(
    "case",
    [(0, 1, 0, 1), (0.3, 0.04, 0.5, 2), (1e6, 1e-4, 1e6 + 0.01, 4e-4), (0, 1, 9, 1)],
)
def test_clarks_moments_are_exact_for_two_variables(case):
    mean, variance = clark_minimum(*tensor(case))
    with mp.workdps(20):
        gap = mp.mpf(case[2]) - case[0]
        a, b = mp.sqrt(case[1]), mp.sqrt(case[3])

        def moment(power):
            return mp.quad(
                lambda y: (
                    y**power
                    * (
                        mp.npdf(y, 0, a) * mp.ncdf(-y, -gap, b)
                        + mp.npdf(y, gap, b) * mp.ncdf(-y, 0, a)
                    )
                ),
                [k * a for k in (-80, -20, -5, 0, 5, 12)],
            )

        first, second = moment(1), moment(2)
    assert mean.item() == pytest.approx(case[0] + float(first), rel=1e-12)
    assert variance.item() == pytest.approx(float(second - first**2), rel=1e-11)


@pytest.mark.parametrize("m", [3, 5, 10])
def test_folded_moments_stay_within_the_stated_error_of_sampling(m):
    mean, std, directions = 0.5 + rand(m), 0.05 + 0.3 * rand(m), 0.3 + rand(20, m)
    samples = mean + std * torch.randn(50_000, 1, m)
    true_std, true_mean = torch.std_mean((samples / directions).amin(-1), dim=0)
    folded_mean, folded_variance = asf_moments(mean, std.square(), directions)
    assert ((folded_mean - true_mean).abs() < 0.05 * true_std).all()
    assert ((folded_variance.sqrt() / true_std - 1).abs() < 0.2).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_without_uncertainty_the_fold_is_the_minimum(dtype):
    mean = torch.cat([100 * rand(9, 3), torch.ones(1, 3)]).to(dtype)
    ones = torch.ones(1, 3, dtype=dtype)
    value, gradient = value_and_gradient(
        lambda x: sum(asf_moments(x, 0 * x, ones)), mean
    )
    assert_close(value[:, 0], mean.amin(1))
    assert gradient.isfinite().all()


def test_the_hypervolume_is_proportional_to_the_mean_cubed_asf():
    Y = sphere(20, 3)
    lengths = best_asf(Y, spread_directions(3, 4096, seed=0))
    volume = torch.pi / 6 * lengths.pow(3).mean()
    assert volume == pytest.approx(hypervolume(Y, [0] * 3), rel=0.005)

import math

import pytest
import torch
from botorch.acquisition.multi_objective import (
    ExpectedHypervolumeImprovement,
    logei,
    qExpectedHypervolumeImprovement,
)
from botorch.acquisition.multi_objective.logei import (
    qLogExpectedHypervolumeImprovement,
)
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import (
    FastNondominatedPartitioning,
)
from torch.testing import assert_close

from botorch_ehvi3d import EHVI, SlicePartitioning
from tests.helpers import fitted, rand, sphere, tensor, tied


@pytest.mark.parametrize("m", [2, 3, 4])
@pytest.mark.filterwarnings("ignore:qExpectedHypervolumeImprovement has known")
def test_botorchs_classes_give_the_same_values_on_our_boxes(m, monkeypatch):
    # Spares a minute of compiling qLogEHVI's optional C++ kernel.
    monkeypatch.setattr(logei, "_load_attempted", True, raising=False)
    model, _, Y = fitted(m)
    ref_point, X = tensor([-1] * m), rand(20, 2, 3)

    def values(partitioning):
        sampler = SobolQMCNormalSampler(torch.Size([64]), seed=0)
        args = (model, ref_point.tolist(), partitioning)
        return (
            ExpectedHypervolumeImprovement(*args)(X[:, :1]),
            EHVI(*args)(X[:, :1]),
            qExpectedHypervolumeImprovement(*args, sampler)(X),
            qLogExpectedHypervolumeImprovement(*args, sampler)(X).exp(),
        )

    ours = values(SlicePartitioning(ref_point, Y))
    theirs = values(FastNondominatedPartitioning(ref_point, Y))
    assert_close(ours[:3], theirs[:3], rtol=1e-9, atol=1e-12)
    # qLogEHVI smooths each box's sides, so it depends a little on the boxes.
    assert_close(ours[3], theirs[3], rtol=0, atol=0.02 * theirs[3].max().item())


@pytest.mark.parametrize("m", [2, 3, 4])
def test_updates_give_the_hypervolume_of_all_points(m):
    ref_point, Y = tensor([0.1] * m), tied(24, m)
    partitioning = SlicePartitioning(ref_point)
    assert partitioning.compute_hypervolume() == 0
    for part in Y.split(8):
        partitioning.update(part)
    theirs = FastNondominatedPartitioning(ref_point, Y)
    assert_close(partitioning.compute_hypervolume(), theirs.compute_hypervolume())
    assert sorted(partitioning.pareto_Y.tolist()) == sorted(theirs.pareto_Y.tolist())
    assert torch.equal(partitioning.Y, Y)


def test_a_refused_update_changes_nothing():
    partitioning = SlicePartitioning([0, 0], sphere(3, 2), max_boxes=5)
    before = partitioning.get_hypercell_bounds().clone()
    for Y in ([[math.nan, 1]], sphere(9, 2), [[1, 2, 3]]):
        with pytest.raises(ValueError, match=r"`Y`|max_boxes"):
            partitioning.update(Y)
    assert torch.equal(partitioning.get_hypercell_bounds(), before)
    assert len(partitioning.Y) == 3


def test_the_boxes_move_with_the_module():
    partitioning = SlicePartitioning([0, 0], sphere(3, 2)).to(torch.float32)
    assert partitioning.get_hypercell_bounds().dtype == torch.float32


def test_batches_and_the_order_of_two_objectives_are_botorchs():
    ref_point, Y = (
        tensor([0.1, 0.1]),
        torch.stack([tied(9, 2), rand(9, 2), -rand(9, 2)]),
    )
    theirs = FastNondominatedPartitioning(ref_point, Y)
    ours = SlicePartitioning(ref_point, Y[:, :4])
    ours.update(Y[:, 4:])
    assert ours.batch_shape == (3,)
    assert_close(ours.compute_hypervolume(), theirs.compute_hypervolume())
    lower, upper = ours.get_hypercell_bounds().clamp_max(2)
    assert_close((upper - lower).prod(2).sum(1), 1.9**2 - theirs.compute_hypervolume())
    single = FastNondominatedPartitioning(ref_point, Y[0])
    assert_close(SlicePartitioning(ref_point, Y[0]).pareto_Y, single.pareto_Y)

import pytest
import torch
from torch.testing import assert_close

from botorch_ehvi3d.geometry.boxes import decompose_all
from botorch_ehvi3d.geometry.fronts import front_rows, on_any_front
from botorch_ehvi3d.geometry.sampled_fronts import decompose_draws
from tests.helpers import hypervolume, rand, sphere, tensor, tied


def volumes_within(boxes, corner):
    lower, upper = (
        boxes.edges.flatten()[x].minimum(corner.view(-1, 1, 1)) for x in boxes[1:]
    )
    return (upper - lower).prod(0).sum(1)


@pytest.mark.parametrize("make", [sphere, tied, rand])
@pytest.mark.parametrize("n", [1, 6, 25])
@pytest.mark.parametrize("m", [1, 2, 3, 4, 6])
def test_the_boxes_fill_what_each_draw_leaves_undominated(make, n, m, form):
    draws, origin = torch.stack([make(n, m) for _ in range(5)]), tensor([0] * m).numpy()
    draws[0], draws[1, 0] = -torch.inf, draws[1, -1].clone()
    boxes = decompose_draws(draws.numpy(), origin, 10**6)
    for corner in 0.3 + rand(4, m):
        taken = [hypervolume(Y.minimum(corner).clamp_min(0), origin) for Y in draws]
        assert_close(volumes_within(boxes, corner), corner.prod() - tensor(taken))
    assert boxes.edges.shape == decompose_all(draws.numpy(), origin, 10**6).edges.shape
    rows = {i for Y in draws.numpy() for i in front_rows(Y, origin)}
    assert set(on_any_front(draws.numpy(), origin).nonzero()[0]) == rows


def test_too_many_boxes_are_refused():
    draws = torch.stack([sphere(30, 6)] * 4).numpy()
    with pytest.raises(ValueError, match="max_boxes=1,000"):
        decompose_draws(draws, tensor([0] * 6).numpy(), 1000)

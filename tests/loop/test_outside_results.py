"""Results from before the bounds or the limits were narrowed."""

import moocore
import numpy as np
import pytest

from botorch_ehvi3d import Optimizer

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside")

NARROWED = {
    "bounds": {"bounds": [[0, 0, 0], [0.6, 1, 1]]},
    "limit": {
        "bounds": [[0] * 3, [1] * 3],
        "inequality_constraints": [([0], [-1], -0.6)],
    },
}


def better_beyond(X):
    return np.stack(
        [((X[:, 1:] - c) ** 2).sum(1) + 1 - X[:, 0] for c in (0.25, 0.75)], 1
    )


@pytest.mark.parametrize(
    ("kind", "noisy", "q"),
    [("bounds", False, 1), ("limit", True, 2)],
)
def test_they_do_not_form_the_front_that_new_points_must_beat(kind, noisy, q):
    def gain(old):
        optimizer = Optimizer(
            num_objectives=2, maximize=False, noisy=noisy, seed=0, **NARROWED[kind]
        )
        optimizer.tell(old, better_beyond(old))
        optimizer.run(
            lambda x: better_beyond(x[None].numpy()), len(old) + 12, q, progress=False
        )
        return moocore.hypervolume(optimizer.Y[len(old) :].numpy(), ref=[1, 1])

    old = np.random.default_rng(0).random((30, 3))
    assert gain(old) > 0.96 * gain(old[old[:, 0] <= 0.6])


def test_they_teach_the_model_even_if_no_result_is_inside():
    old = np.random.default_rng(0).uniform([0.65, 0, 0], 1, (25, 3))
    optimizer = Optimizer(
        num_objectives=2, maximize=False, seed=0, **NARROWED["bounds"]
    )
    optimizer.tell(old, better_beyond(old))
    X = optimizer.ask(2)
    assert (X[:, 0] > 0.5).all()
    assert (X[:, 1] - X[:, 2]).abs().max() < 0.15


def test_the_table_marks_them_but_not_rounded_ones():
    optimizer = Optimizer(
        [[0, 0, 0], [0.6, 1, 1]],
        2,
        discrete_dims={1: [0, 0.5, 1]},
        equality_constraints=[([0, 1, 2], [1, 1, 1], 1)],
    )
    X = [[0.33, 0.33, 0.33], [0.601, 0, 0.4], [0.7, 0, 0.3], [0.2, 0.5, 0.2]]
    optimizer.tell(X, np.ones((4, 2)))
    assert list(optimizer.to_dataframe().in_space) == [True, True, False, False]

"""Results from before the bounds or the limits were narrowed."""

import moocore
import numpy as np
import pytest
import torch

from botorch_ehvi3d import Optimizer, fit_gp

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


@pytest.mark.parametrize("narrowed", [[3], range(6)])
@pytest.mark.parametrize("way", ["Optimizer", "fit_gp"])
def test_a_much_narrower_box_is_predicted_about_as_well_as_before(way, narrowed):
    rng, whole = np.random.default_rng(0), np.array([[0.0] * 6, [1.0] * 6])
    box, old = whole.copy(), rng.random((30, 6))
    box[:, narrowed] = [[0.48], [0.52]]
    probes = torch.tensor(rng.uniform(*box, (50, 6)))

    def error(bounds):
        if way == "fit_gp":
            model = fit_gp(old, better_beyond(old), bounds, maximize=False)
            mean = model.posterior(probes).mean.detach()
        else:
            optimizer = Optimizer(bounds, 2, maximize=False)
            optimizer.tell(old, better_beyond(old))
            mean = optimizer.predict(probes)[0]
        return np.abs(mean.numpy() - better_beyond(probes.numpy())).mean()

    assert error(box) < 2 * error(whole) < 0.2 * better_beyond(old).std()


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

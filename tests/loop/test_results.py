"""Results as they come, in tables, and how they are shown."""

import math
import re
import warnings

import moocore
import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchWarning
from matplotlib import pyplot
from torch.testing import assert_close

from botorch_ehvi3d import EHVI, Optimizer, fit_gp
from tests.functions import UNIT_SQUARE, two_hills
from tests.helpers import rand, tensor


def fresh(**options):
    return Optimizer(UNIT_SQUARE, **{"num_objectives": 2, "seed": 0} | options)


def hills(X):
    return tensor([two_hills(x) for x in X])


def test_asked_and_withdraw_settle_pending_points():
    optimizer = fresh()
    X = optimizer.ask(3)
    optimizer.tell(X[0].round(), [1, 2], asked=X[0])
    for call in (
        lambda: optimizer.withdraw(X[:2]),
        lambda: optimizer.tell(X[:2], rand(2, 2), asked=X[[1, 1]]),
    ):
        with pytest.raises(ValueError, match=r"`(X|asked)`.* is not pending"):
            call()
    optimizer.withdraw(X[1])
    assert torch.equal(optimizer.X, X[:1].round())
    assert torch.equal(optimizer.X_pending, X[2:])


@pytest.mark.parametrize("options", [{}, {"strategy": "aehvi"}, {"noisy": True}])
def test_partial_results_inform_the_model_and_stay_off_the_front(options):
    X, optimizer = rand(40, 2), fresh(**options)
    Y = hills(X)
    Y[X[:, 0] < 0.5, 1] = math.nan
    optimizer.tell(X, Y, partial=True)
    assert len(optimizer.X_failed) == 0
    assert (optimizer.pareto_X[:, 0] >= 0.5).all()
    assert_close(optimizer.predict(X)[0][:, 0], Y[:, 0], rtol=0, atol=0.01)
    assert optimizer.ask(4)[:, 0].min() < 0.45


def test_outputs_that_are_never_measured_together():
    X, optimizer = rand(24, 2), fresh()
    Y = hills(X)
    Y[:12, 0] = Y[12:, 1] = math.nan
    optimizer.tell(X[:12], Y[:12], partial=True)
    optimizer.withdraw(optimizer.ask())
    optimizer.tell(X[12:], Y[12:], partial=True)
    batch = optimizer.ask(2)
    assert len(batch) == 2
    # The Pareto set lies along this line.
    assert (batch[:, 1] - 0.5).abs().max() < 0.1
    assert (optimizer.predict(batch)[0] - hills(batch)).abs().max() < 0.1
    assert len(optimizer.pareto_X) == 0


def test_likely_slips_are_kept_with_a_warning():
    optimizer = fresh()
    with pytest.warns(BotorchWarning, match="`partial=True`"):
        optimizer.tell([0.5, 0.5], [1, math.nan])
    with pytest.warns(BotorchWarning, match="40 in column 1, far outside"):
        optimizer.tell([0.5, 40], [1, 1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        optimizer.tell([[1.1, 0], [0, 0]], [[1, 1], [math.nan] * 2])
    assert (len(optimizer.X), len(optimizer.X_failed)) == (2, 2)


@pytest.mark.parametrize("output", ["cost=3.25", {"cost": "high", "mass": 3.25}, None])
def test_an_output_that_cannot_be_read_is_quoted(output):
    optimizer = fresh()
    with pytest.raises(RuntimeError):
        optimizer.run(lambda x: output, 1, progress=False)
    assert repr(output) in optimizer.errors[0]


def test_names_once_given_are_matched_everywhere(tmp_path):
    optimizer = fresh()
    X, Y = (
        pd.DataFrame({"a": [0.1], "b": [0.8]}),
        pd.DataFrame({"cost": [1], "mass": [30]}),
    )
    optimizer.tell(X, Y)
    optimizer.save(tmp_path / "run.json")
    optimizer = Optimizer.load(tmp_path / "run.json")
    optimizer.tell(pd.Series({"b": 0.9, "a": 0.2}), {"mass": 40, "cost": 2})
    x = optimizer.ask(candidates=pd.DataFrame({"name": ["x"], "b": [0.7], "a": [0.3]}))
    optimizer.run(lambda x: {"mass": 50, "cost": x[0] * 10}, 3, progress=False)
    assert x.tolist() == [[0.3, 0.7]]
    table = optimizer.to_dataframe()
    assert table[["a", "cost", "mass"]].to_numpy().tolist() == [
        [0.1, 1, 30],
        [0.2, 2, 40],
        [0.3, 3, 50],
    ]
    assert_close(optimizer.predict(X[["b", "a"]]), optimizer.predict([0.1, 0.8]))


def test_a_mapping_of_lists_holds_columns():
    optimizer = fresh()
    optimizer.tell({"a": [0.1, 0.2], "b": [0.3, 0.4]}, [[1, 2], [3, 4]])
    assert optimizer.X.tolist() == [[0.1, 0.3], [0.2, 0.4]]


def test_nullable_types_and_missing_values():
    X = pd.DataFrame({"a": [0, 1, 0], "b": [0.5, 0.2, 0.9]}).convert_dtypes()
    Y = pd.DataFrame({"u": [1, None, 3], "v": [0.5, 0.1, 0.2]}).convert_dtypes()
    optimizer = fresh()
    optimizer.tell(X, Y, partial=True)
    assert list(optimizer.to_dataframe().status) == [
        "completed",
        "partial",
        "completed",
    ]
    assert EHVI(fit_gp(X, Y), [0, 0], Y=Y.dropna())(rand(1, 2)) >= 0


def test_the_table_and_the_repr_give_each_trials_status():
    optimizer = fresh(num_objectives=1, constraints={1: (0, None)})
    optimizer.tell(rand(4, 2), [[1, 1], [2, 1], [3, -1], [math.nan] * 2])
    optimizer.ask()
    table = optimizer.to_dataframe()
    assert list(table.status) == ["completed"] * 3 + ["failed", "pending"]
    assert list(table.feasible) == [True, True, False, False, False]
    assert list(table.pareto) == [False, True, False, False, False]
    assert "3 completed, 1 failed, 1 pending; 1 on the front" in repr(optimizer)


def test_predictions_are_the_models_and_change_no_proposal():
    X, probes, (first, second) = rand(30, 2), rand(9, 2), (fresh(), fresh())
    with pytest.raises(ValueError, match="no model yet"):
        first.predict(probes)
    Y = -(-8 * hills(X)).exp()
    for optimizer in first, second:
        optimizer.tell(X, Y)
    posterior = fit_gp(X, Y, UNIT_SQUARE).posterior(probes)
    expected = posterior.mean, posterior.variance.sqrt()
    assert_close(first.predict(probes), expected, rtol=0.01, atol=1e-4)
    assert torch.equal(first.ask(), second.ask())


def test_the_front_of_the_means_is_nearer_the_truth_than_the_noisy_one():
    X, optimizer = rand(100, 2), fresh(noisy=True)
    optimizer.tell(X, hills(X) + 0.1 * torch.randn(100, 2))
    luck = (optimizer.pareto_Y - hills(optimizer.pareto_X)).abs().mean()
    error = (optimizer.predicted_pareto_Y - hills(optimizer.predicted_pareto_X)).abs()
    assert error.mean() < luck / 3


@pytest.mark.parametrize("m", [1, 2, 3, 4, 8])
def test_the_plot_shows_the_front_and_its_hypervolume(m):
    optimizer, Y = (
        fresh(num_objectives=m, ref_point=[1] * m, maximize=False),
        rand(12, m),
    )
    optimizer.tell(rand(12, 2), Y)
    figure = optimizer.plot()
    pyplot.close(figure)
    front = [line for line in figure.axes[0].lines if line.get_color() == "tab:red"]
    count = len(front[0].get_xdata()) if m in (2, 3) else len(front)
    assert count == len(optimizer.pareto_Y)
    volume = (
        1 - float(Y.min()) if m == 1 else moocore.hypervolume(Y.numpy(), ref=[1] * m)
    )
    assert figure.axes[1].lines[0].get_ydata()[-1] == pytest.approx(volume, rel=0.05)


def test_the_progress_bar_shows_the_hypervolume(capsys):
    Y = fresh(ref_point=[-2, -2]).run(two_hills, 4).Y.numpy()
    shown = re.findall(r"hypervolume=([\d.]+)", capsys.readouterr().err)[-1]
    volume = moocore.hypervolume(Y, ref=[-2, -2], maximise=True)
    assert float(shown) == pytest.approx(volume, rel=0.01)

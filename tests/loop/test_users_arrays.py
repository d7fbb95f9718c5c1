import math
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchWarning

from botorch_ehvi3d import Optimizer, decompose, fit_gp, functional
from tests.functions import UNIT_SQUARE
from tests.helpers import rand

MASKED = np.ma.masked_equal([[1, 2], [-99, -99], [2, 1]], -99)


def named():
    optimizer = Optimizer(UNIT_SQUARE, 2, seed=0)
    optimizer.tell({"a": 0.1, "b": 0.2}, {"error": 1.0, "status": 2.0})
    return optimizer


@pytest.mark.filterwarnings("ignore:.*(masked element|MaskedTensor)")
@pytest.mark.parametrize(
    "form",
    [
        lambda Y: Y,
        list,
        lambda Y: [list(row) for row in Y],
        lambda Y: {"u": Y[:, 0], "v": Y[:, 1]},
        lambda Y: torch.masked.masked_tensor(
            torch.tensor(Y.data), torch.tensor(~Y.mask)
        ),
    ],
)
def test_a_masked_result_is_a_missing_one(form):
    optimizer = Optimizer(UNIT_SQUARE, 2, maximize=False)
    optimizer.tell(rand(3, 2), form(MASKED))
    assert optimizer.Y.tolist() == [[1, 2], [2, 1]]
    assert len(optimizer.X_failed) == 1


def test_a_masked_value_is_missing_in_every_argument():
    X = rand(3, 2)
    torch.testing.assert_close(
        fit_gp(X, MASKED, UNIT_SQUARE).posterior(X).mean,
        fit_gp(X[::2], MASKED.data[::2], UNIT_SQUARE).posterior(X).mean,
    )
    for name, call in {
        "X": lambda: fit_gp(MASKED, X),
        "bounds": lambda: Optimizer(MASKED[1:], 2),
        "ref_point": lambda: Optimizer(UNIT_SQUARE, 2, ref_point=MASKED[1]),
        "maximize": lambda: Optimizer(UNIT_SQUARE, 2, maximize=MASKED[1] > 0),
        "mean": lambda: functional.ehvi(MASKED, [1, 1], decompose([[1, 1]], [0, 0])),
    }.items():
        with pytest.raises(ValueError, match=f"`{name}`"):
            call()
    with pytest.raises(RuntimeError, match="not all finite"):
        Optimizer(UNIT_SQUARE, 2).run(lambda x: MASKED[1], 1, progress=False)


@pytest.mark.parametrize("record", [dict, pd.Series])
def test_a_list_of_records_is_matched_by_name(record):
    optimizer = named()
    rows = [{"status": 20, "error": 0.5, "log": "x"}, {"error": 0.7, "status": 30}]
    points = [record({"b": 0.4, "a": 0.3}), record({"a": 0.5, "b": 0.6})]
    optimizer.tell(points, list(map(record, rows)))
    assert optimizer.X[1:].tolist() == [[0.3, 0.4], [0.5, 0.6]]
    assert optimizer.Y[1:].tolist() == [[0.5, 20], [0.7, 30]]
    assert fit_gp(points, [1, 2]).models[0]._original_train_inputs.tolist() == [
        [0.4, 0.3],
        [0.6, 0.5],
    ]
    with pytest.raises(ValueError, match="row 1 of `Y`, there is no 'status'"):
        optimizer.tell(points, [record(rows[1]), record({"error": 1, "time": 2})])


@pytest.mark.parametrize("make", [named, lambda: Optimizer(UNIT_SQUARE, 2)])
@pytest.mark.parametrize(
    "result",
    [
        {"log": "run.txt", "error": 3, "status": 4, "job": "17", "note": None},
        pd.Series({"error": 3, "file": Path("a"), "status": 4}),
        (3, 4, "converged"),
    ],
)
def test_extra_text_from_f_is_ignored(make, result):
    assert make().run(lambda x: result, 2, progress=False).Y[-1].tolist() == [3, 4]


@pytest.mark.parametrize(
    "result", [{"error": "n/a", "status": 4, "n": 5}, ("n/a", 4, 5)]
)
def test_text_in_place_of_an_output_is_a_failure(result):
    with pytest.warns(BotorchWarning, match="n/a"):
        assert len(named().run(lambda x: result, 2, progress=False).X_failed) == 1


def test_an_output_keeps_its_name_where_a_note_has_the_same():
    optimizer = named()
    optimizer.tell([0.5, 0.5], [math.nan] * 2)
    table = optimizer.to_dataframe()
    assert table.columns.is_unique
    assert (table.error[0], table.status[0]) == (1, 2)
    assert list(table.status_) == ["completed", "failed"]
    assert "not all finite" in table.error_[1]


@pytest.mark.parametrize(
    ("shift", "says_which", "count"), [(0.01, False, 1), (0.01, True, 0), (0, False, 0)]
)
def test_points_that_go_stale_warn_once(shift, says_which, count):
    optimizer = Optimizer(UNIT_SQUARE, 2, num_initial=20)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        for _ in range(4):
            X = optimizer.ask(2)
            optimizer.tell(X + shift, X, asked=X if says_which else None)
    assert ["`asked=`" in str(one.message) for one in heard] == [True] * count

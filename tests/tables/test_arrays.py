"""Functions on tensors match a table's names and labels, or refuse it."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

from botorch_ehvi3d import (
    LogEHVI,
    LogNEHVI,
    LogTEHVI,
    Optimizer,
    SlicePartitioning,
    decompose,
    fit_gp,
    functional,
    hype,
    qLogEHVI,
    qLogNEHVI,
    qLogPolarEHVI,
    reference,
    select_batch,
)
from tests.functions import UNIT_SQUARE

X = pd.DataFrame({"a": [0.1, 0.5, 0.9, 0.3], "b": [0.2, 1.4, 0.6, 1.9]}, [*"pqrs"])
Y = pd.DataFrame({"gain": [80.0, 70, 75, 60], "life": [3.0, 5, 4, 6]}, [*"pqrs"])
REF = pd.Series({"gain": 50.0, "life": 1.0})
ENDS = pd.DataFrame({"gain": [0.0, 90], "life": [0.0, 7]})
BOUNDS = X.agg(["min", "max"])
MAXIMIZE = pd.Series({"gain": True, "life": False})
WORST = pd.Series({"gain": 50.0, "life": 9.0})
POINT = torch.tensor([[[0.4, 1.0]]], dtype=torch.float64)


def turned(table):
    """With its columns, and any labelled rows, in the other order."""
    if table.ndim == 1:
        return table[::-1]
    rows = table[::-1] if table.index.equals(X.index) else table
    return rows.iloc[:, ::-1]


def on_model(make):
    return lambda t: make(fit_gp(X, Y), t)(POINT)


CALLS = {
    "fit_gp": lambda t: (
        fit_gp(
            X,
            Y if t is turned else t(Y),
            t(BOUNDS),
            Y_var=t(Y / 1000),
            maximize=t(MAXIMIZE),
            output_bounds=t(ENDS),
        )
        .posterior(POINT)
        .mean
    ),
    "LogEHVI": on_model(
        lambda model, t: LogEHVI(model, t(WORST), Y=t(Y), maximize=t(MAXIMIZE))
    ),
    "constrained": on_model(
        lambda model, t: LogEHVI(model, t(REF[:1]), Y=t(Y), constraints={1: (4, None)})
    ),
    "LogTEHVI": on_model(
        lambda model, t: LogTEHVI(model, t(REF), Y=t(Y), objective_bounds=t(ENDS))
    ),
    "LogNEHVI": on_model(
        lambda model, t: LogNEHVI(model, t(REF), t(X.reset_index(drop=True)))
    ),
    "qLogNEHVI": on_model(
        lambda model, t: qLogNEHVI(model, t(REF), t(X.reset_index(drop=True)))
    ),
    "select_batch": lambda t: select_batch(
        qLogPolarEHVI(fit_gp(X, Y), t(REF), Y=t(Y)), t(X.reset_index(drop=True) / 2), 2
    ),
    "functional": lambda t: functional.tehvi(
        Y if t is turned else t(Y), t(Y / 9), decompose(Y, t(REF)), t(ENDS)
    ),
    "partitioning": lambda t: SlicePartitioning(t(REF), Y).compute_hypervolume(),
    "hype": lambda t: hype.fitness(Y, t(WORST), maximize=t(MAXIMIZE)),
    "reference": lambda t: reference.grid_2d(t(REF + 9), t(REF), Y, t(REF)),
}


@pytest.mark.parametrize("name", CALLS)
def test_names_and_labels_mean_the_same_in_any_order(name):
    by_position = CALLS[name](lambda table: table.to_numpy())
    torch.testing.assert_close(CALLS[name](turned), by_position)


def named_optimizer(**options):
    optimizer = Optimizer(BOUNDS, 2, maximize=[True, False], **options)
    optimizer.tell(X, Y[::-1], Y_var=turned(Y)[["life"]] / 1000)
    return optimizer


def test_the_optimiser_matches_names_and_labels():
    optimizer = named_optimizer()
    optimizer.tell(turned(X)[:1], {"LIFE (h)": [7], "Gain": [1], "other": [5]})
    assert optimizer.X.tolist() == [*X.to_numpy().tolist(), [0.3, 1.9]]
    assert optimizer.Y.tolist() == [*Y.to_numpy().tolist(), [1, 7]]
    assert optimizer.hypervolume(turned(WORST)) == optimizer.hypervolume([50, 9]) == 180


def test_the_names_of_an_optimisers_own_table_are_matched_too():
    optimizer = Optimizer(UNIT_SQUARE, 2)
    optimizer.tell({"x1": 0.2, "x0": 0.1}, {"y1": 2, "y0": 1})
    assert (optimizer.X.tolist(), optimizer.Y.tolist()) == ([[0.1, 0.2]], [[1, 2]])


PLAIN = X.reset_index(drop=True)
SECONDS = pd.DataFrame({"gain": pd.to_timedelta(["90s"]), "life": [1]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda o: o.tell(X, Y.set_axis(["life", "yield"], axis=1)), "no 'gain'"),
        (lambda o: o.tell(X.add_prefix("other_"), Y), "none of"),
        (lambda o: o.tell(X, Y.set_axis([*"pqrt"])), "other labels"),
        (lambda o: o.tell(PLAIN, Y.reset_index(drop=True)[::-1]), "different orders"),
        (lambda o: o.tell(X, Y.set_axis([1, 0], axis=1)), r"numbered \[1, 0\]"),
        (lambda o: o.tell([0.5, 0.5], SECONDS), "duration"),
        (lambda o: o.tell([0.5, 0.5], np.array([1, 2], "timedelta64[s]")), "times"),
        (lambda o: o.hypervolume({"gain": 0, "cost": 9}), "no 'life'"),
        (lambda o: named_optimizer(ref_point=turned(WORST)), "same order"),
        (lambda o: o.tell([0.5, 0.5], {}), "`Y`"),
        (lambda o: Optimizer(BOUNDS.T, 2), "a row of lower limits"),
        (lambda o: fit_gp(X, Y, BOUNDS.add_suffix("2")), "`bounds`"),
        (lambda o: fit_gp(X.assign(kind="tin"), Y), "'kind'.*not a number"),
        (
            lambda o: qLogEHVI(fit_gp(X, Y), REF, SlicePartitioning(REF, turned(Y))),
            "same order",
        ),
    ],
)
def test_what_cannot_be_matched_is_refused(call, message):
    optimizer = named_optimizer()
    with pytest.raises(ValueError, match=message):
        call(optimizer)
    assert len(optimizer.X) == 4


def test_files_are_read_as_their_frames_are(tmp_path):
    X.to_csv(inputs := tmp_path / "x.csv")
    Y[::-1].to_excel(outputs := tmp_path / "y.xlsx")
    torch.testing.assert_close(
        fit_gp(inputs, outputs).posterior(POINT).mean,
        fit_gp(X.to_numpy(), Y.to_numpy()).posterior(POINT).mean,
    )


@pytest.mark.parametrize("as_files", [False, True])
def test_rows_are_paired_by_a_column_of_identifiers(as_files, tmp_path):
    tables = [x.rename_axis("sample").reset_index() for x in (X, Y[::-1])]
    for i, table in enumerate(tables if as_files else ()):
        table.to_csv(tmp_path / f"{i}.csv", index=False)
        tables[i] = tmp_path / f"{i}.csv"
    optimizer = Optimizer(BOUNDS, 2)
    optimizer.tell(*tables)
    assert optimizer.Y.tolist() == Y.to_numpy().tolist()


def test_the_header_that_pandas_numbers_is_no_result(tmp_path):
    optimizer, path = Optimizer(UNIT_SQUARE, 2), tmp_path / "y.csv"
    pd.DataFrame([[5.5, 8.5]]).to_csv(path, index=False)
    with pytest.raises(ValueError, match="header that pandas writes"):
        optimizer.tell([[0.1, 0.2], [0.3, 0.4]], path)
    pd.DataFrame([[5.5, math.nan]]).to_csv(path)
    optimizer.tell([0.1, 0.2], path, partial=True)
    assert optimizer.Y.nan_to_num(-1).tolist() == [[5.5, -1]]

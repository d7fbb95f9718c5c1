"""Opens what earlier releases stored: checkpoints of versions 1 to 4, and their stamps.

Those files hold a trial as lists of numbers, `x` and `y`, and leave out any key whose
value is empty. An `Optimizer`'s problem is in `settings`, as the constructor's
arguments. From version 3 on, a campaign's is in `campaign`.
"""

import hashlib
import json
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from botorch_ehvi3d.problem.array_arguments import from_arrays
from botorch_ehvi3d.problem.building import build
from botorch_ehvi3d.problem.definition import Definition, Range
from botorch_ehvi3d.problem.inputs import Listed, Value
from botorch_ehvi3d.problem.parameters import Choice, Integer, Parameter, Real
from botorch_ehvi3d.problem.problem import Problem, sem_column
from botorch_ehvi3d.problem.properties import Properties
from botorch_ehvi3d.problem.settings import Settings
from botorch_ehvi3d.trials.digests import base_id, replicate_id, row_digest
from botorch_ehvi3d.trials.history import History
from botorch_ehvi3d.trials.stamps import Stamp
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.trial import FAILED, STATUS, Trial

Record = dict[str, Any]

# The keys under which all numbers are floats, for the checksum.
_FLOATS = frozenset(
    {"bounds", "ref_point", "constraints", "objective_bounds", "x", "y", "held"}
    | {"discrete_dims", "cat_dims", "inequality_constraints", "equality_constraints"}
    | {"hyperparameters", "y_var", "forecast", "targets", "step", "goal", "context"}
)
# The first unused number, the number of rows, and the row's digest.
_STAMP = re.compile(r"n(\d{1,16})-r\d+-([0-9a-f]+)")


def checksum(data: bytes) -> str:
    """That of the `state` in a file's bytes."""
    document = json.loads(data, parse_int=lambda x: -0.0 if x == "-0" else int(x))
    state = _with_floats(document["state"])
    text = json.dumps(state, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def decode(state: Record, version: int) -> History:
    state = _with_floats(state)
    saved = state["settings"]
    # False was the default, which is now to infer the noise.
    saved["noisy"] = saved["noisy"] or None
    settings = Settings(
        **{x.name: saved[x.name] for x in fields(Settings) if x.name in saved}
    )
    if "campaign" in state:
        history = _campaign(state, version, replace(settings, interface="Campaign"))
    else:
        problem = _problem_of_optimizer(saved)
        history = History(
            _table(problem, state["trials"], range(problem.num_outputs)),
            settings,
            hyperparameters=state["hyperparameters"],
            input_names=state.get("input_names", []),
            output_names=state.get("output_names", []),
        )
    history.num_asks = state["num_asks"]
    history.num_designed = state["num_designed"]
    history.num_fitted = state.get("num_fitted", 0)
    return history


class EarlierStamps:
    """Reads the stamps of version 4: a row's digest, without an id or a revision."""

    def __init__(self, table: TrialTable) -> None:
        self._table = table
        self._replicates = Counter[str]()

    @staticmethod
    def is_one(text: str) -> bool:
        return bool(_STAMP.fullmatch(text.strip()))

    def read(
        self, text: str, number: int | None, values: Mapping[str, Value]
    ) -> Stamp | None:
        found = _STAMP.fullmatch(text.strip())
        if found is None or number is None:
            return None
        table = self._table
        stamped = found[2]
        base = base_id(table.problem, values)
        trial_id = replicate_id(base, self._replicates[base])
        self._replicates[base] += 1
        own = self._by_number.get(number)
        if own is not None:
            inputs = table.problem.inputs.keys() & values.keys()
            is_there = all(
                table.is_same(x, own.values.get(x), values[x]) for x in inputs
            )
            is_edited = stamped != row_digest(table.problem, number, values)
            # Any other row is from a copy that gave this number to another trial.
            if is_there or is_edited or stamped in table.outdated:
                trial_id = own.id
        return Stamp(trial_id, number, stamped, next_number=int(found[1]))

    @cached_property
    def _by_number(self) -> dict[int, Trial]:
        return {trial.number: trial for trial in self._table.with_forgotten}


def _campaign(state: Record, version: int, settings: Settings) -> History:
    problem = build(_definition_of_campaign(state["campaign"], state["settings"]))
    # Version 3 held an objective with limits twice.
    columns = [state["output_names"].index(name) for name in problem.outputs]
    table = _table(problem, state["trials"], columns)
    table.next_number = state.get("next_number", 0)
    table.outdated = set(state.get("superseded", ()))
    ids = {trial.number: trial.id for trial in table}
    first_results = [ids[x] for x in state.get("first_results", ()) if x in ids]
    if version == 3:
        first_results = [trial.id for trial in table.succeeded]
    names = list(problem.inputs)
    context = {names[int(j)]: number for j, number in state.get("context", ())}
    starts = state["hyperparameters"]
    return History(
        table,
        settings,
        observed={name: _value(problem, name, x) for name, x in context.items()},
        hyperparameters=None if starts is None else [starts[j] for j in columns],
        first_results=first_results,
    )


def _table(
    problem: Problem, records: list[Record], columns: Sequence[int]
) -> TrialTable:
    """`columns` says where each output is in a record's lists."""
    table = TrialTable(problem)
    places = dict(zip(problem.outputs, columns, strict=True))
    settings = [
        {
            name: _value(problem, name, x)
            for name, x in zip(problem.inputs, record["x"], strict=True)
        }
        for record in records
    ]
    for record, setting in zip(
        records, problem.without_idle_inputs(settings), strict=True
    ):
        notes = {name: json.loads(text) for name, text in record.get("notes", ())}
        # The key, and the inputs that a later condition has set aside.
        named = {k: x for k, x in notes.items() if k in problem.naming_columns}
        trial = table.add(
            named | setting,
            record.get("number"),
            error=record["error"],
            forecast=_forecast(record, places),
            is_unasked=record.get("is_listed", False),
            is_suspect=record.get("is_suspect", False),
        )
        table.put(replace(trial, values=notes | setting | _results(record, places)))
    return table


def _value(problem: Problem, name: str, number: float) -> Value:
    """A category was its place in the list if any was a text, or else itself."""
    one = problem.inputs[name]
    if isinstance(one, Listed) and one.is_coded:
        if any(isinstance(x, str) for x in one.categories):
            return one.categories[int(number)]
        return [x for x in one.categories if float(x) == number][-1]
    return one.decode([number])[0]


def _results(record: Record, places: Mapping[str, int]) -> dict[str, Value]:
    """A trial that an infinite value had failed kept its other values in `held`."""
    outputs, variances = record.get("held") or (record["y"], record.get("y_var"))
    values: dict[str, Value] = {}
    for name, j in places.items():
        if outputs and outputs[j] is not None:
            values[name] = outputs[j]
        if variances and variances[j] is not None:
            values[sem_column(name)] = math.sqrt(variances[j])
    if record["error"] is not None:
        values[STATUS] = FAILED
    return values


def _forecast(
    record: Record, places: Mapping[str, int]
) -> dict[str, tuple[float, float]]:
    if not record.get("forecast"):
        return {}
    means, deviations = record["forecast"]
    return {
        name: (means[j], deviations[j]) for name, j in places.items() if deviations[j]
    }


def _problem_of_optimizer(saved: Record) -> Problem:
    m = saved["num_objectives"]
    options = dict(saved)
    for key in "discrete_dims", "cat_dims", "targets":
        options[key] = {j: x for j, x in enumerate(saved.get(key, ())) if x}
    for key in "inequality_constraints", "equality_constraints":
        rows = saved.get(key, ())
        options[key] = [(range(len(row) - 1), row[:-1], row[-1]) for row in rows]
    options["constraints"] = dict(enumerate(saved["constraints"], m))
    if saved["objective_bounds"] is not None:
        ends = map(_as_range, zip(*saved["objective_bounds"], strict=True))
        options["objective_bounds"] = np.array(list(ends)).T
    options["bounds"] = torch.tensor(saved["bounds"], dtype=torch.float64)
    return from_arrays(**options)


def _definition_of_campaign(record: Record, saved: Record) -> Definition:
    goals = {
        one["name"]: one["goal"] if isinstance(one["goal"], str) else tuple(one["goal"])
        for one in record["objectives"]
    }
    worst = zip(goals, saved["ref_point"] or (), strict=False)
    bounds = record.get("output_bounds", ())
    return Definition(
        inputs={one["name"]: _parameter(one) for one in record["inputs"]},
        objectives=goals,
        constraints=tuple(record["texts"]),
        formulas=dict(record.get("formulas", ())),
        ref_point={name: x for name, x in worst if x is not None},
        output_bounds={one["name"]: _as_range(one["bounds"]) for one in bounds},
        key=record.get("key"),
        noisy=saved["noisy"],
        keeps_outliers=saved.get("outliers") == "keep",
        retired={
            one["name"]: tuple(map(json.loads, one["retired"]))
            for one in record["inputs"]
            if one.get("retired")
        },
    )


def _parameter(one: Record) -> Parameter:
    only_if = one.get("only_if")
    if one["kind"] == "integer":
        return Integer(*map(int, one["bounds"]), log=one["log"], only_if=only_if)
    if one["kind"] == "real":
        return Real(*one["bounds"], step=one["step"], log=one["log"], only_if=only_if)
    table = None
    if "properties" in one:
        labels, names, cells = json.loads(one["properties"])
        table = Properties(tuple(labels), tuple(names), tuple(map(tuple, cells)))
    values = map(json.loads, one["values"])
    return Choice(values, ordered=one["ordered"], properties=table, only_if=only_if)


def _as_range(ends: Sequence[Any]) -> Range:
    """An infinite end was written as null."""
    low, high = ends
    return -math.inf if low is None else low, math.inf if high is None else high


def _with_floats(value: Any, is_float: bool = False) -> Any:
    """JSON has one kind of number, so a tool may have written 1.0 as 1."""
    if isinstance(value, dict):
        return {key: _with_floats(item, key in _FLOATS) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_floats(item, is_float) for item in value]
    return float(value) if is_float and type(value) is int else value

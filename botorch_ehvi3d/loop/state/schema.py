"""The checkpoint's keys, apart from the classes in memory, and its migrations.

`docs/checkpoints.md` describes them. Renaming a field in memory changes only `encode`
and `decode`. A new key needs a new version, and an entry in `_ADDED`.
"""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from botorch_ehvi3d.loop.problem.definition import Definition
from botorch_ehvi3d.loop.problem.parameters import Choice, Integer, Parameter, Real
from botorch_ehvi3d.loop.problem.settings import Settings
from botorch_ehvi3d.loop.state.history import History, Trial

Record = dict[str, Any]

VERSION = 3
# The keys of version 1, which every file has.
_REQUIRED = {
    "state": ("num_asks", "num_designed", "hyperparameters"),
    "settings": (
        *("bounds", "dtype", "num_objectives", "strategy", "maximize", "ref_point"),
        *("seed", "num_initial", "constraints", "noisy", "objective_bounds"),
        *("surrogate_search", "custom_model"),
    ),
    "trial": ("x", "y", "error"),
}
# What later versions added, each with a function for the value that an older file
# implies. A key with that value is left out, so a file has the oldest version it can.
_ADDED: dict[int, dict[str, dict[str, Callable[[], Any]]]] = {
    2: {
        "state": {"input_names": list, "output_names": list},
        "settings": {
            **{"discrete_dims": list, "cat_dims": list, "log_dims": list},
            **{"inequality_constraints": list, "equality_constraints": list},
        },
        "trial": {"is_suspect": bool},
    },
    3: {
        "state": {"num_fitted": int, "superseded": list, "next_number": int},
        "settings": {"targets": list, "limits": list, "limit_names": list},
        "trial": {"y_var": list, "forecast": list, "number": type(None)},
    },
}
# The keys under which all numbers are floats.
_FLOATS = frozenset(
    {"bounds", "ref_point", "constraints", "objective_bounds", "x", "y"}
    | {"discrete_dims", "cat_dims", "inequality_constraints", "equality_constraints"}
    | {"hyperparameters", "y_var", "forecast", "targets", "step", "goal"}
)


def encode(history: History) -> tuple[int, Record]:
    """The oldest version that can hold `history`, and its `state` in that version."""
    # A value that was not measured is the one feature of version 2 without a key.
    versions = {2 if trial.status == "partial" else 1 for trial in history.trials}

    def record(source: object, kind: str) -> Record:
        values = {key: getattr(source, key) for key in _REQUIRED[kind]}
        for version, added in _ADDED.items():
            for key, implied in added[kind].items():
                if (value := getattr(source, key)) != implied():
                    values[key] = value
                    versions.add(version)
        return values

    state = record(history, "state") | {
        "settings": record(history.settings, "settings"),
        "trials": [record(trial, "trial") for trial in history.trials],
    }
    if history.definition is not None:
        state["campaign"] = _encode_definition(history.definition)
        versions.add(3)
    return max(versions, default=1), with_floats(state, lambda number: number + 0.0)


def decode(state: Record) -> History:
    """The history in a `state` of any version."""
    settings = Settings(**_migrate(state["settings"], "settings"))
    trials = [Trial(**_migrate(trial, "trial")) for trial in state["trials"]]
    definition = _decode_definition(state["campaign"]) if "campaign" in state else None
    return History(settings, trials, definition=definition, **_migrate(state, "state"))


def _encode_definition(definition: Definition) -> Record:
    """In lists, which keep their order, and with each category as its JSON text.

    A tool that rewrites the file could otherwise turn the category 1.0 into 1.
    """
    inputs: list[Record] = []
    for name, one in definition.inputs.items():
        entry: Record = {"name": name, "kind": type(one).__name__.lower()}
        if isinstance(one, Choice):
            retired = definition.retired.get(name, ())
            entry["values"], entry["retired"] = (
                [*map(json.dumps, x)] for x in (one.values, retired)
            )
            entry["ordered"] = one.ordered
        else:
            step = getattr(one, "step", None)
            entry["bounds"], entry["log"] = (
                [float(one.low), float(one.high)],
                bool(one.log),
            )
            entry["step"] = step and float(step)
        inputs.append(entry)
    objectives = [
        {"name": name, "goal": goal if isinstance(goal, str) else list(goal)}
        for name, goal in definition.objectives.items()
    ]
    return {
        "inputs": inputs,
        "objectives": objectives,
        "texts": list(definition.constraints),
    }


def _decode_definition(record: Record) -> Definition:
    inputs: dict[str, Parameter] = {}
    retired = {}
    for one in record["inputs"]:
        if one["kind"] == "choice":
            values = map(json.loads, one["values"])
            inputs[one["name"]] = Choice(values, ordered=one["ordered"])
            if one["retired"]:
                retired[one["name"]] = tuple(map(json.loads, one["retired"]))
        elif one["kind"] == "integer":
            inputs[one["name"]] = Integer(*map(int, one["bounds"]), log=one["log"])
        else:
            inputs[one["name"]] = Real(*one["bounds"], step=one["step"], log=one["log"])
    goals = {one["name"]: one["goal"] for one in record["objectives"]}
    return replace(Definition.checked(inputs, goals, record["texts"]), retired=retired)


def _migrate(record: Record, kind: str) -> Record:
    """The keys of the newest version, from a record of any."""
    values = {key: record[key] for key in _REQUIRED[kind]}
    for added in _ADDED.values():
        for key, implied in added[kind].items():
            values[key] = record[key] if key in record else implied()
    return values


def with_floats(
    value: Any, convert: Callable[[float], float], is_float: bool = False
) -> Any:
    """JSON has one kind of number, so a tool may write 1.0 as 1 and -0.0 as 0."""
    if isinstance(value, dict):
        return {k: with_floats(v, convert, k in _FLOATS) for k, v in value.items()}
    if isinstance(value, list):
        return [with_floats(item, convert, is_float) for item in value]
    return convert(value) if is_float and type(value) in (int, float) else value

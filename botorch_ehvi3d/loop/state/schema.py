"""The checkpoint's keys, apart from the classes in memory, and its migrations.

`docs/checkpoints.md` describes them. Renaming a field in memory changes only `encode`
and `decode`. A new key needs a new version, and an entry in `_ADDED`.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from typing import Any

import torch

from botorch_ehvi3d.loop.state.campaign_schema import (
    decode_campaign,
    decode_notes,
    encode_campaign,
    encode_notes,
)
from botorch_ehvi3d.loop.state.history import History
from botorch_ehvi3d.loop.state.trial import Trial, finite_or_none
from botorch_ehvi3d.problem.array_arguments import from_arrays
from botorch_ehvi3d.problem.inputs import Listed
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.problem.settings import Settings

Record = dict[str, Any]

VERSION = 4
# The keys of version 1, which every file has. For the settings, see `encode_settings`.
_REQUIRED = {
    "state": ("num_asks", "num_designed", "hyperparameters"),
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
        "settings": {"targets": list},
        "trial": {"y_var": list, "forecast": list, "number": type(None)},
    },
    4: {
        "state": {"first_results": list, "context": dict},
        "settings": {"outliers": lambda: "auto"},
        "trial": {"notes": dict, "held": list, "is_listed": bool},
    },
}
_SEARCH = (
    "seed",
    "num_initial",
    "strategy",
    "surrogate_search",
    "custom_model",
    "dtype",
)
# The keys under which all numbers are floats.
_FLOATS = frozenset(
    {"bounds", "ref_point", "constraints", "objective_bounds", "x", "y", "held"}
    | {"discrete_dims", "cat_dims", "inequality_constraints", "equality_constraints"}
    | {"hyperparameters", "y_var", "forecast", "targets", "step", "goal", "context"}
)


def encode(history: History) -> tuple[int, Record]:
    """The oldest version that can hold `history`, and its `state` in that version."""
    # A value that was not measured is the one feature of version 2 without a key.
    versions = {2 if trial.status == "partial" else 1 for trial in history.trials}

    def trimmed(values: Record, kind: str) -> Record:
        for version, added in _ADDED.items():
            for key in added[kind].keys() & values.keys():
                if values[key] == added[kind][key]():
                    del values[key]
                else:
                    versions.add(version)
        return values

    settings = encode_settings(history)
    state = trimmed(_read(vars(history), "state"), "state")
    state["trials"] = [
        trimmed(_read(vars(x), "trial"), "trial") for x in history.trials
    ]
    if history.problem.is_campaign:
        state["campaign"] = settings.pop("campaign")
        versions.add(VERSION)
        state |= (
            {"context": [*map(list, history.context.items())]}
            if history.context
            else {}
        )
        for trial in state["trials"]:
            trial |= {"notes": encode_notes(trial["notes"])} if "notes" in trial else {}
    state["settings"] = trimmed(settings, "settings")
    return max(versions, default=1), with_floats(state, lambda number: number + 0.0)


def encode_settings(history: History) -> Record:
    """All that defines the optimisation."""
    problem, search = history.problem, asdict(history.settings)
    worst = [problem.quantities[name].worst for name in problem.objectives]
    record = {key: search[key] for key in _SEARCH} | {
        "noisy": problem.noisy,
        "outliers": "keep" if problem.keeps_outliers else "auto",
        "ref_point": None if set(worst) == {None} else worst,
    }
    if problem.is_campaign:
        return record | {"campaign": encode_campaign(problem)}
    inputs, outputs = problem.inputs.values(), list(problem.outputs.values())
    m, goals = problem.num_objectives, problem.objectives.values()

    def levels(is_ordered: bool) -> list:
        return _unless_empty(
            list(x.numbers)
            if isinstance(x, Listed) and x.is_ordered == is_ordered
            else None
            for x in inputs
        )

    ends = problem.output_bounds()[:, :m].tolist()
    return record | {
        "bounds": [[x.low for x in inputs], [x.high for x in inputs]],
        "num_objectives": m,
        "maximize": [goal == "max" for goal in goals],
        "constraints": [finite_or_none(x.limits) for x in outputs[m:]],
        "objective_bounds": list(map(finite_or_none, ends))
        if problem.is_truncated
        else None,
        "discrete_dims": levels(True),
        "cat_dims": levels(False),
        "log_dims": [j for j, x in enumerate(inputs) if x.log],
        "inequality_constraints": list(problem.inequalities),
        "equality_constraints": list(problem.equalities),
        "targets": _unless_empty(
            list(x) if isinstance(x, tuple) else None for x in goals
        ),
    }


def decode(state: Record, version: int) -> History:
    """The history in a `state` of any version."""
    saved = _read(state["settings"], "settings") | state["settings"]
    settings = Settings(**{key: saved[key] for key in _SEARCH})
    trials = [Trial(**_read(trial, "trial")) for trial in state["trials"]]
    for trial in trials:
        trial.notes = decode_notes(trial.notes)
    is_campaign = "campaign" in state
    problem = (
        decode_campaign(state["campaign"], saved)
        if is_campaign
        else _decode_problem(saved)
    )
    history = History(problem, settings, trials, **_read(state, "state"))
    history.context = {int(j): x for j, x in state.get("context", ())}
    if is_campaign and version < 4:
        _migrate_campaign(history)
    return history


def _decode_problem(saved: Record) -> Problem:
    m, options = saved["num_objectives"], dict(saved)
    for key in "discrete_dims", "cat_dims", "targets":
        options[key] = {j: x for j, x in enumerate(saved[key]) if x}
    for key in "inequality_constraints", "equality_constraints":
        options[key] = [(range(len(row) - 1), row[:-1], row[-1]) for row in saved[key]]
    options["constraints"] = dict(enumerate(saved["constraints"], m))
    if saved["objective_bounds"] is not None:
        rows = zip(saved["objective_bounds"], (-math.inf, math.inf), strict=True)
        options["objective_bounds"] = [
            [end if x is None else x for x in row] for row, end in rows
        ]
    options["bounds"] = torch.tensor(saved["bounds"], dtype=torch.float64)
    return from_arrays(**options)


def _migrate_campaign(history: History) -> None:
    """Version 3 held a limited objective twice, and went by the rows' order."""
    columns = [history.output_names.index(name) for name in history.problem.outputs]

    def distinct(values: Any) -> Any:
        return values and [values[j] for j in columns]

    for trial in history.trials:
        trial.y, trial.y_var = distinct(trial.y), distinct(trial.y_var)
        trial.forecast = list(map(distinct, trial.forecast))
    history.hyperparameters = distinct(history.hyperparameters)
    history.output_names = distinct(history.output_names)
    history.first_results = [
        t.number for t in history.succeeded if t.number is not None
    ]


def _read(source: Mapping[str, Any], kind: str) -> Record:
    """The keys of the newest version, from a record of any."""
    values = {key: source[key] for key in _REQUIRED.get(kind, ())}
    for added in _ADDED.values():
        for key, implied in added[kind].items():
            values[key] = source[key] if key in source else implied()
    return values


def _unless_empty(entries: Iterable[list | None]) -> list:
    return found if any(found := list(entries)) else []


def with_floats(
    value: Any, convert: Callable[[float], float], is_float: bool = False
) -> Any:
    """JSON has one kind of number, so a tool may write 1.0 as 1 and -0.0 as 0."""
    if isinstance(value, dict):
        return {k: with_floats(v, convert, k in _FLOATS) for k, v in value.items()}
    if isinstance(value, list):
        return [with_floats(item, convert, is_float) for item in value]
    return convert(value) if is_float and type(value) in (int, float) else value

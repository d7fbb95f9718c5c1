"""A history as JSON, and back. `docs/checkpoints.md` describes the keys.

Any JSON tool may rewrite the file. So what has an order is a list, and a user's value
is a number only if it is a finite float. Any other is its own JSON text, which keeps
the category 1 apart from 1.0, and all the digits of a long integer.
"""

import json
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from typing import Any

from botorch_ehvi3d.problem.building import build
from botorch_ehvi3d.problem.definition import Definition
from botorch_ehvi3d.problem.parameters import (
    Choice,
    Fidelity,
    Integer,
    Levels,
    Parameter,
    Real,
)
from botorch_ehvi3d.problem.properties import Properties
from botorch_ehvi3d.problem.settings import Settings
from botorch_ehvi3d.trials.history import History
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.trial import Change, Trial

Record = dict[str, Any]

_SETTINGS = (
    "interface",
    "seed",
    "num_initial",
    "strategy",
    "surrogate_search",
    "custom_model",
    "dtype",
)
_PLAIN_DEFINITION = (
    "key",
    "noisy",
    "keeps_outliers",
    "is_truncated",
    "keeps_outsiders",
)
_PLAIN_HISTORY = (
    "num_asks",
    "num_designed",
    "num_fitted",
    "first_results",
    "input_names",
    "output_names",
    "objective_names",
)
_TRIAL_FLAGS = ("is_forgotten", "is_unasked", "is_suspect")


def encode(history: History) -> Record:
    table = history.trials
    return {
        "definition": encode_definition(history.problem.definition),
        "settings": encode_settings(history.settings),
        "trials": [_encode_trial(trial) for trial in table.with_forgotten],
        "changes": [
            [x.id, x.column, _encode(x.old), _encode(x.new)] for x in table.changes
        ],
        "next_number": table.next_number,
        "units": table.units,
        "outdated": sorted(table.outdated),
        "context": _pairs(history.observed),
        "hyperparameters": _encode(history.hyperparameters),
        **{name: getattr(history, name) for name in _PLAIN_HISTORY},
    }


def decode(state: Record) -> History:
    table = TrialTable(build(_decode_definition(state["definition"])))
    for record in state["trials"]:
        table.put(_decode_trial(record))
    for trial_id, column, old, new in state["changes"]:
        table.log(Change(trial_id, column, _decode(old), _decode(new)))
    table.next_number = state["next_number"]
    table.units = state["units"]
    table.outdated = set(state["outdated"])
    starts = _decode(state["hyperparameters"])
    return History(
        table,
        Settings(**{name: state["settings"][name] for name in _SETTINGS}),
        observed=_from_pairs(state["context"]),
        hyperparameters=None if starts is None else list(map(list, starts)),
        **{name: state[name] for name in _PLAIN_HISTORY},
    )


def encode_settings(settings: Settings) -> Record:
    return {name: getattr(settings, name) for name in _SETTINGS}


def encode_definition(definition: Definition) -> Record:
    return {
        "inputs": _pairs(definition.inputs, _encode_parameter),
        "objectives": _pairs(definition.objectives),
        "constraints": list(definition.constraints),
        "formulas": _pairs(definition.formulas, str),
        "limits": _pairs(definition.limits),
        "inequalities": _encode(definition.inequalities),
        "equalities": _encode(definition.equalities),
        "ref_point": sorted(_pairs(definition.ref_point)),
        "output_bounds": sorted(_pairs(definition.output_bounds)),
        "retired": _pairs(definition.retired),
        **{name: getattr(definition, name) for name in _PLAIN_DEFINITION},
    }


def _decode_definition(record: Record) -> Definition:
    return Definition(
        inputs=_from_pairs(record["inputs"], _decode_parameter),
        objectives=_from_pairs(record["objectives"]),
        constraints=tuple(record["constraints"]),
        formulas=dict(record["formulas"]),
        limits=_from_pairs(record["limits"]),
        inequalities=_decode(record["inequalities"]),
        equalities=_decode(record["equalities"]),
        ref_point=_from_pairs(record["ref_point"]),
        output_bounds=_from_pairs(record["output_bounds"]),
        retired=_from_pairs(record["retired"]),
        **{name: record[name] for name in _PLAIN_DEFINITION},
    )


def _encode_parameter(parameter: Parameter) -> Record:
    record: Record = {"kind": type(parameter).__name__, "only_if": parameter.only_if}
    if isinstance(parameter, Fidelity):
        return record | {"costs": _encode(list(parameter.costs.items()))}
    if isinstance(parameter, Choice | Levels):
        record["values"] = _encode(parameter.values)
        record["ordered"] = parameter.ordered
    if isinstance(parameter, Choice):
        table = parameter.properties
        record["properties"] = table and {
            k: _encode(x) for k, x in asdict(table).items()
        }
        return record
    record["bounds"] = _encode([float(parameter.low), float(parameter.high)])
    record["log"] = bool(parameter.log)
    if isinstance(parameter, Real):
        record["step"] = parameter.step and float(parameter.step)
    return record


def _decode_parameter(record: Record) -> Parameter:
    kind = record["kind"]
    only_if = record["only_if"]
    if kind == "Fidelity":
        return Fidelity(dict(_decode(record["costs"])))
    if kind == "Choice":
        table = record["properties"]
        properties = table and Properties(**{k: _decode(x) for k, x in table.items()})
        values = _decode(record["values"])
        return Choice(
            values, ordered=record["ordered"], properties=properties, only_if=only_if
        )
    low, high = _decode(record["bounds"])
    if kind == "Levels":
        return Levels(
            low, high, _decode(record["values"]), record["ordered"], record["log"]
        )
    if kind == "Integer":
        return Integer(int(low), int(high), log=record["log"], only_if=only_if)
    return Real(low, high, step=record["step"], log=record["log"], only_if=only_if)


def _encode_trial(trial: Trial) -> Record:
    """Without the keys whose values are empty."""
    record = {
        "id": trial.id,
        "number": trial.number,
        "values": {column: _encode(value) for column, value in trial.values.items()},
    }
    further = {
        "revision": list(trial.revision),
        "error": trial.error,
        "forecast": _pairs(trial.forecast),
        **{name: getattr(trial, name) for name in _TRIAL_FLAGS},
    }
    if trial.former_number is not None:
        record["former_number"] = trial.former_number
    return record | {name: value for name, value in further.items() if value}


def _decode_trial(record: Record) -> Trial:
    return Trial(
        record["id"],
        record["number"],
        {column: _decode(value) for column, value in record["values"].items()},
        tuple(record.get("revision", ())),
        record.get("error"),
        _from_pairs(record.get("forecast", ())),
        record.get("former_number"),
        **{name: record[name] for name in _TRIAL_FLAGS if name in record},
    )


def _encode(value: Any) -> Any:
    if isinstance(value, float) and math.isfinite(value):
        # A tool may write -0.0 as 0.
        return value + 0.0
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    return None if value is None else json.dumps(value)


def _decode(value: Any) -> Any:
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, list):
        return tuple(_decode(item) for item in value)
    return None if value is None else json.loads(value)


def _pairs(mapping: Mapping[str, Any], convert: Callable = _encode) -> list[list[Any]]:
    return [[name, convert(value)] for name, value in mapping.items()]


def _from_pairs(pairs: Iterable[Any], convert: Callable = _decode) -> dict[str, Any]:
    return {name: convert(value) for name, value in pairs}

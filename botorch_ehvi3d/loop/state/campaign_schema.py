"""A campaign's definition as a checkpoint holds it.

Lists keep their order, and each value of the user's is its own JSON text. A tool that
rewrites the file could otherwise turn the category 1.0 into 1.
"""

import json
import math
from typing import Any

from botorch_ehvi3d.loop.state.trial import finite_or_none
from botorch_ehvi3d.problem.definition import define
from botorch_ehvi3d.problem.inputs import Input, Listed
from botorch_ehvi3d.problem.parameters import Choice, Integer, Parameter, Real
from botorch_ehvi3d.problem.problem import Problem
from botorch_ehvi3d.problem.properties import Properties

Record = dict[str, Any]


def encode_campaign(problem: Problem) -> Record:
    return {
        "inputs": [
            {"name": name, **_encode_input(x)} for name, x in problem.inputs.items()
        ],
        "objectives": [
            {"name": name, "goal": goal if isinstance(goal, str) else list(goal)}
            for name, goal in problem.objectives.items()
        ],
        "texts": list(problem.texts),
        "output_bounds": [
            {"name": name, "bounds": finite_or_none(x.bounds)}
            for name, x in problem.outputs.items()
            if not math.isnan(x.bounds[0])
        ],
        "key": problem.key,
        "formulas": [list(pair) for pair in problem.formulas.items()],
    }


def decode_campaign(record: Record, settings: Record) -> Problem:
    goals = {one["name"]: one["goal"] for one in record["objectives"]}
    worst = zip(goals, settings["ref_point"] or (), strict=False)
    return define(
        {one["name"]: _decode_input(one) for one in record["inputs"]},
        goals,
        record["texts"],
        noisy=settings["noisy"],
        ref_point={name: x for name, x in worst if x is not None},
        output_bounds={
            one["name"]: one["bounds"] for one in record.get("output_bounds", ())
        },
        outliers=settings["outliers"],
        key=record.get("key"),
        formulas=dict(record.get("formulas", ())),
        retired={
            one["name"]: [*map(json.loads, one.get("retired", ()))]
            for one in record["inputs"]
        },
    )


def encode_notes(notes: dict[str, Any]) -> list[list[str]]:
    return [[name, json.dumps(value)] for name, value in notes.items()]


def decode_notes(pairs: Any) -> dict[str, Any]:
    return {name: json.loads(text) for name, text in pairs}


def _encode_input(one: Input) -> Record:
    declared: Any = one.declared
    entry: Record = {"kind": type(declared).__name__.lower()}
    entry |= {} if declared.only_if is None else {"only_if": declared.only_if}
    if table := getattr(declared, "properties", None):
        entry["properties"] = json.dumps([table.labels, table.names, table.cells])
    if isinstance(one, Listed):
        values, retired = (
            [*map(json.dumps, x)] for x in (declared.values, one.retired)
        )
        return entry | {
            "values": values,
            "retired": retired,
            "ordered": declared.ordered,
        }
    step = getattr(declared, "step", None)
    return entry | {
        "bounds": [one.low, one.high],
        "log": one.log,
        "step": step and float(step),
    }


def _decode_input(one: Record) -> Parameter:
    only_if, table = one.get("only_if"), None
    if "properties" in one:
        labels, names, cells = json.loads(one["properties"])
        table = Properties(tuple(labels), tuple(names), tuple(map(tuple, cells)))
    if one["kind"] == "choice":
        values = map(json.loads, one["values"])
        return Choice(values, ordered=one["ordered"], properties=table, only_if=only_if)
    if one["kind"] == "integer":
        return Integer(*map(int, one["bounds"]), log=one["log"], only_if=only_if)
    return Real(*one["bounds"], step=one["step"], log=one["log"], only_if=only_if)

"""The checkpoint's keys, apart from the classes in memory, and its migrations.

`docs/checkpoints.md` describes them. Renaming a field in memory changes only `encode`
and `decode`. A new key needs a new version, and an entry in `_ADDED`.
"""

from collections.abc import Callable
from typing import Any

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
        "state": {"num_fitted": int},
        "settings": {"targets": list},
        "trial": {"y_var": list, "forecast": list},
    },
}
# The keys under which all numbers are floats.
_FLOATS = frozenset(
    {"bounds", "ref_point", "constraints", "objective_bounds", "x", "y"}
    | {"discrete_dims", "cat_dims", "inequality_constraints", "equality_constraints"}
    | {"hyperparameters", "y_var", "forecast", "targets"}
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
    return max(versions, default=1), with_floats(state, lambda number: number + 0.0)


def decode(state: Record) -> History:
    """The history in a `state` of any version."""
    settings = Settings(**_migrate(state["settings"], "settings"))
    trials = [Trial(**_migrate(trial, "trial")) for trial in state["trials"]]
    return History(settings, trials, **_migrate(state, "state"))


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

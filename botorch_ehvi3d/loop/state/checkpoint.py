"""Reads and atomically writes the JSON format of `docs/checkpoints.md`."""

import hashlib
import json
import os
import uuid
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

from botorch_ehvi3d.loop.problem.settings import Settings
from botorch_ehvi3d.loop.state.history import History, Trial

FORMAT = "botorch_ehvi3d.Optimizer"
VERSION = 2
# What version 2 added. Each is left out while it is empty, and a file without any of
# them, or a partial result, is written as version 1.
_OPTIONAL = frozenset(
    {"discrete_dims", "cat_dims", "log_dims", "input_names", "output_names"}
    | {"inequality_constraints", "equality_constraints", "is_suspect"}
)
# The keys under which all numbers are floats.
_FLOATS = frozenset(
    {"bounds", "ref_point", "constraints", "objective_bounds", "x", "y"}
    | {"discrete_dims", "cat_dims", "inequality_constraints", "equality_constraints"}
    | {"hyperparameters"}
)
_UNTOUCHED = "It was left as it is."


def write(history: History, path: Path) -> None:
    """Replace `path` in one step, so that a crash leaves the old file or the new."""
    settings, trials = _saved(history.settings), list(map(_saved, history.trials))
    state = _saved(history) | {"settings": settings, "trials": trials}
    state = _with_floats(state, lambda number: number + 0.0)
    is_new = any(_OPTIONAL & part.keys() for part in (state, settings, *trials))
    is_new |= any(trial.status == "partial" for trial in history.trials)
    document = {
        "format": FORMAT,
        "version": VERSION if is_new else 1,
        "sha256": _digest(state),
        "state": state,
    }
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(json.dumps(document, allow_nan=False) + "\n")
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path) -> History:
    remedy = f"{_UNTOUCHED} Restore it from a copy, or use another path."
    try:
        document = json.loads(path.read_bytes(), parse_int=_parse_int)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"The checkpoint {path} is damaged or is not a checkpoint: it does not "
            f"hold valid JSON ({error}). {remedy}"
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not a checkpoint of {FORMAT}. {remedy}")
    if document.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"The checkpoint {path} has format version {document.get('version')!r}, "
            f"and this release reads up to {VERSION}. {_UNTOUCHED} Upgrade "
            "botorch_ehvi3d."
        )
    try:
        state = _with_floats(document["state"], float)
        if document["sha256"] != _digest(state):
            raise ValueError("its contents do not match their checksum")
        settings, trials = Settings(**state.pop("settings")), state.pop("trials")
        return History(settings, [Trial(**trial) for trial in trials], **state)
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise ValueError(
            f"The checkpoint {path} is damaged: {error}. {remedy}"
        ) from None


def furthest(history: History, path: Path, *, any_seed: bool = False) -> History:
    """Of `history` and the checkpoint at `path`, the one that includes the other.

    Raises `ValueError` if the file belongs to a different optimisation.
    """
    if not path.exists():
        return history
    saved = read(path)
    theirs = _as_dict(saved.settings)
    differences = [
        f"{name} is {value} here but {theirs[name]} there"
        for name, value in _as_dict(history.settings).items()
        if value != theirs[name] and not (any_seed and name == "seed")
    ]
    is_saved_complete, is_complete = saved.includes(history), history.includes(saved)
    if not (differences or is_saved_complete or is_complete):
        differences = ["each has results that the other lacks"]
    if differences:
        raise ValueError(
            f"The checkpoint {path} is from a different optimisation: "
            f"{'; '.join(differences)}. {_UNTOUCHED} Continue it with "
            "`Optimizer.load`, or use another path."
        )
    if is_saved_complete and is_complete:
        return saved if saved.num_asks > history.num_asks else history
    return history if is_complete else saved


def write_if_ahead(history: History, path: Path) -> None:
    """Write, unless that would destroy anything that the file holds."""
    if path.exists() and path.stat().st_size and furthest(history, path) is not history:
        raise ValueError(
            f"The checkpoint {path} is further along than this optimiser. {_UNTOUCHED} "
            "Continue it with `Optimizer.load`, or use another path."
        )
    write(history, path)


def _as_dict(record: Settings | Trial | History) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def _saved(record: Settings | Trial | History) -> dict[str, Any]:
    return {k: v for k, v in _as_dict(record).items() if v or k not in _OPTIONAL}


def _with_floats(
    value: Any, convert: Callable[[float], float], is_float: bool = False
) -> Any:
    """JSON has one kind of number, so a tool may write 1.0 as 1 and -0.0 as 0."""
    if isinstance(value, dict):
        return {k: _with_floats(v, convert, k in _FLOATS) for k, v in value.items()}
    if isinstance(value, list):
        return [_with_floats(item, convert, is_float) for item in value]
    return convert(value) if is_float and type(value) in (int, float) else value


def _parse_int(text: str) -> float:
    return -0.0 if text == "-0" else int(text)


def _digest(state: Any) -> str:
    text = json.dumps(state, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()

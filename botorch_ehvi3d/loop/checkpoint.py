"""Reads and atomically writes the JSON format of `docs/checkpoints.md`."""

import hashlib
import json
import os
import uuid
from dataclasses import fields
from pathlib import Path
from typing import Any

from botorch_ehvi3d.loop.history import History, Trial
from botorch_ehvi3d.loop.settings import Settings

FORMAT = "botorch_ehvi3d.Optimizer"
VERSION = 1
_UNTOUCHED = "It was left as it is."


def write(history: History, path: Path) -> None:
    """Replace `path` in one step, so that a crash leaves the old file or the new."""
    state = {
        "settings": _as_dict(history.settings),
        "trials": [_as_dict(trial) for trial in history.trials],
        "num_asks": history.num_asks,
        "num_designed": history.num_designed,
        "hyperparameters": history.hyperparameters,
    }
    document = {
        "format": FORMAT,
        "version": VERSION,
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
        document = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"The checkpoint {path} is damaged or is not a checkpoint: it does not "
            f"hold valid JSON ({error}). {remedy}"
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not a checkpoint of {FORMAT}. {remedy}")
    if document.get("version") != VERSION:
        raise ValueError(
            f"The checkpoint {path} has format version {document.get('version')!r}, "
            f"and this release reads version {VERSION}. {_UNTOUCHED} Upgrade "
            "botorch_ehvi3d."
        )
    try:
        state = document["state"]
        if document["sha256"] != _digest(state):
            raise ValueError("its contents do not match their checksum")
        settings, trials = Settings(**state.pop("settings")), state.pop("trials")
        return History(settings, [Trial(**trial) for trial in trials], **state)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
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


def _as_dict(record: Settings | Trial) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def _digest(state: Any) -> str:
    text = json.dumps(state, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()

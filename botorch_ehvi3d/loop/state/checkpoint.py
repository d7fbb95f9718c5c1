"""Reads and writes checkpoints, and refuses to write over other results."""

import hashlib
import json
from dataclasses import fields
from pathlib import Path
from typing import Any

from botorch_ehvi3d.loop.problem.settings import Settings
from botorch_ehvi3d.loop.state.files import replace_text
from botorch_ehvi3d.loop.state.history import History
from botorch_ehvi3d.loop.state.schema import VERSION, decode, encode, with_floats

FORMAT = "botorch_ehvi3d.Optimizer"
_UNTOUCHED = "It was left as it is."


def write(history: History, path: Path) -> None:
    version, state = encode(history)
    document = {
        "format": FORMAT,
        "version": version,
        "sha256": _digest(state),
        "state": state,
    }
    replace_text(path, json.dumps(document, allow_nan=False) + "\n")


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
        state = with_floats(document["state"], float)
        if document["sha256"] != _digest(state):
            raise ValueError("its contents do not match their checksum")
        return decode(state)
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
    theirs, open_names = _as_dict(saved.settings), {"has_default_start"}
    open_names |= {"seed"} if any_seed else set()
    open_names |= {"num_initial"} if history.settings.has_default_start else set()
    differences = [
        f"{name} is {value} here but {theirs[name]} there"
        for name, value in _as_dict(history.settings).items()
        if value != theirs[name] and name not in open_names
    ]
    is_saved_complete, is_complete = saved.includes(history), history.includes(saved)
    if history.definition != saved.definition:
        differences = ["it has other inputs, objectives or constraints"]
    if history.definition and saved.definition and differences:
        # A campaign may change its definition, if it keeps all that was measured.
        lacking = {*saved.input_names, *saved.output_names}
        lacking -= {*history.input_names, *history.output_names}
        if is_complete and not (lacking and saved.trials):
            return history
        differences += [f"it has the columns {sorted(lacking)}"] if lacking else []
        differences += [] if is_complete else ["it has trials that this campaign lacks"]
    if not (differences or is_saved_complete or is_complete):
        differences = ["each has results that the other lacks"]
    if differences:
        raise ValueError(
            f"The checkpoint {path} is from a different optimisation: "
            f"{'; '.join(differences)}. {_UNTOUCHED} Continue it with `load`, or use "
            "another path."
        )
    if is_saved_complete and is_complete:
        return saved if saved.num_asks > history.num_asks else history
    return history if is_complete else saved


def write_if_ahead(history: History, path: Path) -> None:
    """Write, unless that would destroy anything that the file holds."""
    if path.exists() and path.stat().st_size and furthest(history, path) is not history:
        raise ValueError(
            f"The checkpoint {path} is further along than this optimiser. {_UNTOUCHED} "
            "Continue it with `load`, or use another path."
        )
    write(history, path)


def _as_dict(settings: Settings) -> dict[str, Any]:
    return {field.name: getattr(settings, field.name) for field in fields(settings)}


def _parse_int(text: str) -> float:
    return -0.0 if text == "-0" else int(text)


def _digest(state: Any) -> str:
    text = json.dumps(state, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()

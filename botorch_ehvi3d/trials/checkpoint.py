"""A checkpoint's file: its envelope, and the checks on reading it."""

import hashlib
import json
from pathlib import Path
from typing import Any

from botorch_ehvi3d._threads import no_garbage_collection
from botorch_ehvi3d.trials import migrations, schema
from botorch_ehvi3d.trials.files import replace_bytes
from botorch_ehvi3d.trials.history import History

FORMAT = "botorch_ehvi3d.Optimizer"
VERSION = 5
UNTOUCHED = "It was left as it is."


def write(history: History, path: Path) -> None:
    data = _as_bytes(history)
    replace_bytes(path, data)
    history.seen[path.resolve()] = data


def write_beside(history: History, path: Path) -> Path:
    """To a file of its own, whose name follows from what it holds."""
    data = _as_bytes(history)
    ending = hashlib.sha256(data).hexdigest()[:8]
    rescue = path.with_stem(f"{path.stem}.unsaved-{ending}")
    replace_bytes(rescue, data)
    return rescue


def read(path: Path, interface: str) -> History:
    """The history that the class named `interface` has saved."""
    history = parse(path.read_bytes(), path)
    if (writer := history.settings.interface) != interface:
        raise ValueError(
            f"{path} is from the other class. Open it with `{writer}.load`."
        )
    return history


@no_garbage_collection()
def parse(data: bytes, path: Path) -> History:
    remedy = f"{UNTOUCHED} Restore it from a copy, or use another path."
    try:
        document = json.loads(data)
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
            f"and this release reads up to {VERSION}. {UNTOUCHED} Upgrade "
            "botorch_ehvi3d."
        )
    try:
        if document["version"] == VERSION:
            is_intact = document["sha256"] == _checksum(document["state"])
        else:
            is_intact = document["sha256"] == migrations.checksum(data)
        if not is_intact:
            raise ValueError("its contents do not match their checksum")
        if document["version"] == VERSION:
            history = schema.decode(document["state"])
        else:
            history = migrations.decode(document["state"], document["version"])
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
        raise ValueError(
            f"The checkpoint {path} is damaged: {error}. {remedy}"
        ) from None
    history.seen[path.resolve()] = data
    return history


@no_garbage_collection()
def _as_bytes(history: History) -> bytes:
    state = schema.encode(history)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "sha256": _checksum(state),
        "state": state,
    }
    return json.dumps(document, allow_nan=False).encode() + b"\n"


def _checksum(state: Any) -> str:
    """With all numbers as floats, since a JSON tool may write 1.0 as 1."""
    as_floats = json.loads(json.dumps(state), parse_int=float)
    text = json.dumps(as_floats, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()

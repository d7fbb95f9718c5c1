"""A checkpoint's file: its envelope, and the checks on reading it."""

import hashlib
import json
from pathlib import Path
from typing import Any

from botorch_ehvi3d.loop.state.files import replace_bytes
from botorch_ehvi3d.loop.state.history import History
from botorch_ehvi3d.loop.state.schema import VERSION, decode, encode, with_floats

FORMAT = "botorch_ehvi3d.Optimizer"
UNTOUCHED = "It was left as it is."


def write(history: History, path: Path) -> None:
    data = _as_bytes(history)
    replace_bytes(path, data)
    history.revisions[path.resolve()] = data


def write_beside(history: History, path: Path) -> Path:
    """To a file of its own, whose name follows from what it holds."""
    data = _as_bytes(history)
    rescue = path.with_stem(
        f"{path.stem}.unsaved-{hashlib.sha256(data).hexdigest()[:8]}"
    )
    replace_bytes(rescue, data)
    return rescue


def read(path: Path) -> History:
    return parse(path.read_bytes(), path)


def parse(data: bytes, path: Path) -> History:
    remedy = f"{UNTOUCHED} Restore it from a copy, or use another path."
    try:
        document = json.loads(data, parse_int=_parse_int)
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
        state = with_floats(document["state"], float)
        if document["sha256"] != _digest(state):
            raise ValueError("its contents do not match their checksum")
        history = decode(state, document["version"])
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise ValueError(
            f"The checkpoint {path} is damaged: {error}. {remedy}"
        ) from None
    history.revisions[path.resolve()] = data
    return history


def _as_bytes(history: History) -> bytes:
    version, state = encode(history)
    document = {
        "format": FORMAT,
        "version": version,
        "sha256": _digest(state),
        "state": state,
    }
    return json.dumps(document, allow_nan=False).encode() + b"\n"


def _parse_int(text: str) -> float:
    return -0.0 if text == "-0" else int(text)


def _digest(state: Any) -> str:
    text = json.dumps(state, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()

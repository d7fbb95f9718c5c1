"""Writes a checkpoint without destroying what another writer has put there."""

import textwrap
from dataclasses import replace
from pathlib import Path

from botorch_ehvi3d.problem.building import build
from botorch_ehvi3d.trials import checkpoint
from botorch_ehvi3d.trials.checkpoint import UNTOUCHED
from botorch_ehvi3d.trials.files import locked
from botorch_ehvi3d.trials.history import History
from botorch_ehvi3d.trials.joining import join_tables, would_change
from botorch_ehvi3d.trials.schema import encode_definition, encode_settings

_LONGEST_QUOTE = 200


def save(history: History, path: Path, overwrite: bool, may_revise: bool) -> None:
    """Replace the file if `history` has all that it has, or else refuse.

    Args:
        may_revise: Whether the file may then get another definition.
    """
    with locked(path):
        saved = None if overwrite else _read_if_changed(history, path)
        if saved is not None:
            last_seen = _as_last_seen(history, path)
            is_revision = may_revise and _is_revision(history, saved, last_seen)
            reasons = [] if is_revision else _differences(history, saved)
            reasons += _what_is_lost(history, saved, last_seen)
            _prepare_to_replace(history, saved, path, reasons)
        checkpoint.write(history, path)


def resume(history: History, path: Path, may_revise: bool) -> None:
    """Before a run: go on from the file, if it is of this optimisation."""
    with locked(path):
        if (saved := _read_if_changed(history, path)) is not None:
            _resume_from(history, saved, path, may_revise)
        checkpoint.write(history, path)


def _resume_from(
    history: History, saved: History, path: Path, may_revise: bool
) -> None:
    last_seen = _as_last_seen(history, path)
    reasons = _differences(history, saved, any_seed=history.settings.has_default_seed)
    if reasons and may_revise and _is_revision(history, saved, last_seen):
        _prepare_to_replace(
            history, saved, path, _what_is_lost(history, saved, last_seen)
        )
        return
    lacks_ours = would_change(saved.trials, history.trials, history.trials.ended)
    lacks_theirs = would_change(history.trials, saved.trials, saved.trials.ended)
    if lacks_ours and lacks_theirs:
        reasons.append("each has results that the other lacks")
    if reasons:
        raise _refusal(history, saved, path, reasons)
    _continue_from(history, saved)
    _take_context(history, saved, last_seen)
    _join(history, saved)


def keep_up(history: History, path: Path) -> None:
    """During a run: take over what others have saved meanwhile, and then write."""
    with locked(path):
        if (saved := _read_if_changed(history, path)) is not None:
            if reasons := _differences(history, saved):
                raise _refusal(history, saved, path, reasons)
            last_seen = _as_last_seen(history, path)
            # A setting that both have proposed is for the one who saved it first.
            known = {trial.id for trial in last_seen.trials} if last_seen else set()
            history.foreign |= {trial.id for trial in saved.trials} - known
            _take_context(history, saved, last_seen)
            _join(history, saved)
        checkpoint.write(history, path)


def _read_if_changed(history: History, path: Path) -> History | None:
    """What the file holds, unless that is what `history` last read or wrote there."""
    data = path.read_bytes() if path.exists() else b""
    if not data or data == history.seen.get(path.resolve()):
        return None
    return checkpoint.parse(data, path)


def _as_last_seen(history: History, path: Path) -> History | None:
    data = history.seen.get(path.resolve())
    return None if data is None else checkpoint.parse(data, path)


def _differences(history: History, saved: History, any_seed: bool = False) -> list[str]:
    ours = _declared(history)
    theirs = _declared(saved)
    if any_seed:
        del ours["seed"]
    if history.settings.has_default_start:
        del ours["num_initial"]
    reasons = [
        f"{name} is {_quote(history, name)} here but {_quote(saved, name)} there"
        for name, value in ours.items()
        if value != theirs[name]
    ]
    for name, unit in history.trials.units.items():
        if saved.trials.units.get(name, unit) != unit:
            reasons.append(f"{name!r} is in another unit there")
    return reasons


def _declared(history: History) -> dict[str, object]:
    record = encode_definition(history.problem.definition)
    del record["retired"]
    # Versions up to 4 do not say whether False was declared or only the default.
    record["noisy"] = bool(record["noisy"])
    return record | encode_settings(history.settings)


def _quote(history: History, name: str) -> str:
    declared = vars(history.problem.definition) | vars(history.settings)
    return textwrap.shorten(repr(declared[name]), _LONGEST_QUOTE)


def _is_revision(history: History, saved: History, last_seen: History | None) -> bool:
    """Whether any other definition is our doing, and not another writer's."""
    if history.settings.interface != saved.settings.interface:
        return False
    return last_seen is None or _declared(last_seen) == _declared(saved)


def _what_is_lost(
    history: History, saved: History, last_seen: History | None
) -> list[str]:
    """What would be lost if `history` took the file's place."""
    reasons = []
    if would_change(history.trials, saved.trials, saved.trials.with_forgotten):
        reasons.append("it is further along, with trials or values that this one lacks")
    if last_seen is not None and saved.observed not in (
        last_seen.observed,
        history.observed,
    ):
        reasons.append(f"another writer has set its context to {saved.observed}")
    if last_seen is not None and _declared(saved) not in (
        _declared(last_seen),
        _declared(history),
    ):
        reasons.append("another writer has revised it")
    return reasons


def _continue_from(history: History, saved: History) -> None:
    """Take over the search's state, to propose what the file's writer would."""
    if saved.num_asks >= history.num_asks:
        history.settings = saved.settings
        history.hyperparameters = saved.hyperparameters
        history.num_fitted = saved.num_fitted
        history.first_results = saved.first_results
        history.num_designed = saved.num_designed


def _take_context(history: History, saved: History, last_seen: History | None) -> None:
    """Take over the file's, unless one was set here since the file was last seen."""
    if history.observed == (last_seen.observed if last_seen else {}):
        history.observed = saved.observed


def _join(history: History, saved: History) -> None:
    """Join the trials. Others may have seen the file's numbers, so ours give way."""
    noisy = history.problem.definition.noisy
    history.trials = join_tables(saved.trials, history.trials)
    # `_declared` lets None pass for False, and the running program's word counts.
    if (definition := history.problem.definition).noisy is not noisy:
        history.trials = history.trials.copy(build(replace(definition, noisy=noisy)))
    history.input_names = history.input_names or saved.input_names
    history.output_names = history.output_names or saved.output_names
    history.num_asks = max(history.num_asks, saved.num_asks)
    history.num_designed = max(history.num_designed, saved.num_designed)


def _prepare_to_replace(
    history: History, saved: History, path: Path, objections: list[str]
) -> None:
    """Refuse if there are `objections`, or else take over the file's changes."""
    if objections:
        raise _refusal(history, saved, path, objections)
    history.trials = join_tables(history.trials, saved.trials)


def _refusal(
    history: History, saved: History, path: Path, reasons: list[str]
) -> ValueError:
    rescue = ""
    if would_change(saved.trials, history.trials, history.trials):
        other = checkpoint.write_beside(history, path)
        rescue = (
            f" The trials that it lacks are safe in {other}. To join two campaigns, "
            "load both, and tell one the other's `trials`."
        )
    return ValueError(
        f"The checkpoint {path} cannot be replaced: {'; '.join(reasons)}. "
        f"{UNTOUCHED}{rescue} Continue it with `load`, or use another path."
    )

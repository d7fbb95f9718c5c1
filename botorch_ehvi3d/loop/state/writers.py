"""Writes a checkpoint without destroying what another writer has put there."""

from pathlib import Path

from botorch_ehvi3d.loop.state import checkpoint
from botorch_ehvi3d.loop.state.checkpoint import UNTOUCHED
from botorch_ehvi3d.loop.state.files import locked
from botorch_ehvi3d.loop.state.history import History
from botorch_ehvi3d.loop.state.lineage import includes, merge
from botorch_ehvi3d.loop.state.schema import encode_settings


def save(history: History, path: Path, overwrite: bool) -> None:
    with locked(path):
        saved = None if overwrite else _others_work(history, path)
        if saved is not None and _furthest(history, saved, path, False) is not history:
            raise ValueError(
                f"The checkpoint {path} is further along than this optimiser. "
                f"{UNTOUCHED} Continue it with `load`, or use another path."
            )
        checkpoint.write(history, path)


def resume(history: History, path: Path) -> History:
    """Of `history` and the checkpoint at `path`, the one that includes the other."""
    with locked(path):
        if (saved := _others_work(history, path)) is not None:
            known, context = history.revisions.get(path.resolve()), history.context
            is_set_here = context != (
                checkpoint.parse(known, path).context if known else {}
            )
            history = _furthest(history, saved, path, True)
            history.context = context if is_set_here else history.context
        checkpoint.write(history, path)
    return history


def keep_up(history: History, path: Path) -> None:
    """During a run: take over what others have saved meanwhile, and then write."""
    with locked(path):
        if (saved := _others_work(history, path)) is not None:
            if differences := _differences(history, saved, False):
                raise _refusal(history, saved, path, differences)
            merge(
                history,
                saved,
                checkpoint.parse(history.revisions[path.resolve()], path),
            )
        checkpoint.write(history, path)


def _others_work(history: History, path: Path) -> History | None:
    """What the file holds, unless that is what `history` last read or wrote there."""
    data = path.read_bytes() if path.exists() else b""
    is_known = not data or data == history.revisions.get(path.resolve())
    return None if is_known else checkpoint.parse(data, path)


def _furthest(history: History, saved: History, path: Path, resumes: bool) -> History:
    differences = _differences(
        history, saved, resumes and history.settings.has_default_seed
    )
    is_saved_complete, is_complete = includes(saved, history), includes(history, saved)
    if history.problem.is_campaign and saved.problem.is_campaign and differences:
        known = history.revisions.get(path.resolve())
        is_revised = known and _differences(checkpoint.parse(known, path), saved, False)
        # A campaign may change its definition, if it keeps all that was measured.
        lacking = saved.columns() - history.columns()
        if is_complete and not (is_revised or (lacking and saved.trials)):
            return history
        differences += ["another writer has revised it"] if is_revised else []
        differences += [f"it has the columns {sorted(lacking)}"] if lacking else []
        differences += [] if is_complete else ["it has trials that this campaign lacks"]
    if not (differences or is_saved_complete or is_complete):
        differences = ["each has results that the other lacks"]
    if differences:
        raise _refusal(history, saved, path, differences)
    if is_saved_complete and is_complete:
        # An optimiser's pending points show only in its count of rounds.
        is_later = saved.num_asks > history.num_asks
        return (
            saved
            if is_later and (resumes or not history.problem.is_campaign)
            else history
        )
    return history if is_complete else saved


def _differences(history: History, saved: History, any_seed: bool) -> list[str]:
    ours, theirs = encode_settings(history), encode_settings(saved)
    if ours.get("campaign") != theirs.get("campaign"):
        return ["it has other inputs, objectives or constraints"]
    is_open = {"seed": any_seed, "num_initial": history.settings.has_default_start}
    return [
        f"{name} is {value} here but {theirs[name]} there"
        for name, value in ours.items()
        if value != theirs[name] and not is_open.get(name)
    ]


def _refusal(
    history: History, saved: History, path: Path, differences: list[str]
) -> ValueError:
    rescue = ""
    if history.trials and not includes(saved, history):
        other = checkpoint.write_beside(history, path)
        rescue = f" The trials that it lacks are safe in {other}."
        if history.problem.is_campaign:
            rescue += " To join the two, load both, and tell one the other's `trials`."
    return ValueError(
        f"The checkpoint {path} is from a different optimisation: "
        f"{'; '.join(differences)}. {UNTOUCHED}{rescue} Continue it with `load`, or "
        "use another path."
    )

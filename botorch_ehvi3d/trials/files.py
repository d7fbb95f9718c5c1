"""Replaces a file in one step, so that a crash leaves the old text or the new."""

import os
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

_SECONDS_FOR_THE_LOCK = 120
# The seconds before each new attempt to replace a file that someone has open.
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1, 1, 1, 2, 2, 3)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Against all other writers of the file. The system frees it if its holder dies."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    # The lock's file stays, empty, so all who share the folder must be able to open it.
    marker = path.with_name(f".{path.name}.lock")
    with FileLock(marker, timeout=_SECONDS_FOR_THE_LOCK, mode=0o666):
        yield


def replace_bytes(path: Path, data: bytes) -> None:
    """Under the lock. Keeps the permissions, and writes through a symbolic link."""
    path = path.resolve()
    draft = path.with_name(f".{path.name}.tmp")
    # A writer that was killed may have left its draft.
    draft.unlink(missing_ok=True)
    try:
        with draft.open("xb") as file:
            _copy_permissions(path, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        _replace_patiently(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    _flush_folder(path.parent)


def _replace_patiently(draft: Path, path: Path) -> None:
    """Windows refuses while a reader, such as a virus scanner, has the file open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            os.replace(draft, path)
            return
        time.sleep(pause)
    os.replace(draft, path)


def _copy_permissions(source: Path, target: Path) -> None:
    # There may be no file yet, and some file systems have no permissions.
    with suppress(OSError):
        old = source.stat()
        # Anyone may set a group of their own, but only an administrator the owner.
        owners = [-1, old.st_uid] if hasattr(os, "chown") else []
        for owner in owners:
            with suppress(OSError):
                os.chown(target, owner, old.st_gid)
        target.chmod(stat.S_IMODE(old.st_mode))


def _flush_folder(folder: Path) -> None:
    """The new name is durable only now. Windows and some mounts cannot do this."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

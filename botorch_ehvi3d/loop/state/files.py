"""Replaces a file in one step, so that a crash leaves the old text or the new."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import SoftFileLease

# A lock that is not renewed for this many seconds is that of a writer that has died.
_LEASE, _PATIENCE = 30, 120


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Against other threads, processes and machines that write the same file."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    marker = path.with_name(f".{path.name}.lock")
    with SoftFileLease(marker, lease_duration=_LEASE, timeout=_PATIENCE):
        yield


def replace_bytes(path: Path, data: bytes) -> None:
    """Keeps the file's permissions, and writes through a symbolic link."""
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            _copy_permissions(path, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    _flush_folder(path.parent)


def _copy_permissions(source: Path, target: Path) -> None:
    # There may be no file yet, and some file systems have no permissions.
    with suppress(OSError):
        old = source.stat()
        # Anyone may set a group of their own, but only an administrator the owner.
        for owner in (-1, old.st_uid) if hasattr(os, "chown") else ():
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

"""Which paths are taken, and how a file is replaced."""

import contextlib
import os
import re
import shutil
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

# One slash is enough, as `Path` drops the second; a single letter is a Windows drive.
_URL = re.compile(r"[\w+.:-]{2,}:[/\\]")


def local_path(path: str | os.PathLike[str]) -> Path:
    """Expand `~` and refuse a URL: either would otherwise be taken for the name of a folder."""
    text = os.path.expanduser(path)
    if _URL.match(text):
        raise ValueError(
            f"{text} is a URL, but models are written and read on local paths only. Use a local "
            "path, and copy the files to or from there, as with tf.io.gfile.copy."
        )
    return Path(text)


def partial_name() -> str:
    """Return a hidden name for unfinished work. The final name may be too long to add to."""
    return f".{uuid.uuid4().hex}.partial"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes the place and permissions of `path` if the block succeeds.

    Missing folders are made, and a link is written through rather than replaced.
    """
    path = Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    partial, exists = path.with_name(partial_name()), path.exists()
    # Private from the start: whoever opened it while it was empty could read on afterwards.
    mode = 0o600 if exists else 0o666
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if exists:
                _copy_permissions(path, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _copy_permissions(source: Path, target: Path) -> None:
    old = source.stat()
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError, AttributeError):  # not allowed, or on Windows
            os.chown(target, owner, group)
    with contextlib.suppress(OSError):  # some file systems have no modes
        if target.stat().st_gid == old.st_gid:
            shutil.copystat(source, target)  # with any access control list
        else:  # another group gets only what everyone had
            target.chmod(stat.S_IMODE(old.st_mode) & ~0o070 | (old.st_mode & 0o007) << 3)

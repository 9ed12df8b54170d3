"""Writing files so that a crash or a full disk never leaves half of one."""

import errno
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cornn_lightning.errors import CORNNError, OutOfDiskError

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that replaces ``path`` if the block succeeds."""
    target = Path(path).resolve()  # a link stays a link
    scratch = target.with_name(f".{target.stem}-{uuid.uuid4().hex[:8]}{target.suffix}")
    with explaining_disk(path):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


@contextmanager
def explaining_disk(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn a lack of room, however a library reports it, into an :class:`OutOfDiskError` that names ``path``."""
    unrelated = sys.exception()  # the caller may be handling an earlier failure
    try:
        yield
    except CORNNError:
        raise
    except Exception as error:
        # torch and Lightning raise errors of their own while they handle the system's.
        cause: BaseException | None = error
        while cause is not None and cause is not unrelated:
            if isinstance(cause, OSError) and cause.errno in NO_ROOM:
                raise OutOfDiskError(cause.errno, cause.strerror, os.fspath(path)) from error
            cause = cause.__context__
        raise

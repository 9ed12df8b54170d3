"""Exchanging a folder's results for those in a staging folder, so that files of two runs never stand together.

All the earlier files leave before the first new one enters, and the inventory enters last. So while the staging
folder has its inventory, every file of both runs exists, and the exchange can be completed or undone.
"""

import errno
import os
from contextlib import suppress
from pathlib import Path

from cornn_lightning.cli.inventory import (
    HIDDEN,
    INVENTORY,
    earlier_results,
    in_the_way,
    listed,
    named_as_results,
    unchanged,
)

_EARLIER = f"{HIDDEN}/earlier"


def move_in(staging: Path, folder: Path) -> None:
    """Make the exchange, or complete one that was cut short. On an ``OSError`` both folders are as before it."""
    if not (entered := _entered(staging, folder)):
        _move_back(staging, folder)  # earlier results without an inventory are known only as a whole
    earlier = [] if entered else earlier_results(folder)
    waiting = [name for name in listed(staging) if name not in entered]
    if clashes := in_the_way(folder, waiting, earlier):
        _move_back(staging, folder)
        raise FileExistsError(errno.EEXIST, "Another file has taken its place", str(folder / clashes[0]))
    try:
        for name in earlier:
            _move(name, folder, staging / _EARLIER)
        for name in (*waiting, INVENTORY):
            _move(name, staging, folder)
    except OSError as error:
        _move_back(staging, folder)
        raise OSError(error.errno, error.strerror, str(folder / name)) from error


def _entered(staging: Path, folder: Path) -> list[str]:
    gone = {name: checksum for name, checksum in listed(staging).items() if not (staging / name).exists()}
    return unchanged(folder, gone)


def _move_back(staging: Path, folder: Path) -> None:
    """Undo as much of an exchange as was made. A file that cannot go back stays, and is not lost."""
    for name in _entered(staging, folder):
        with suppress(OSError):
            _move(name, folder, staging)
    for name in named_as_results(staging / _EARLIER):
        if not os.path.lexists(folder / name):
            with suppress(OSError):
                _move(name, staging / _EARLIER, folder)


def _move(name: str, source: Path, target: Path) -> None:
    (target / name).parent.mkdir(parents=True, exist_ok=True)
    (source / name).replace(target / name)

"""The output folder. One run at a time holds it, and stages its results in a hidden folder until all are whole."""

import argparse
import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from cornn_lightning.atomic import explaining_disk
from cornn_lightning.cli.inventory import (
    EVENTS,
    FIGURE,
    FIGURES,
    HIDDEN,
    INVENTORY,
    RESULTS,
    earlier_results,
    in_the_way,
    listed,
    named_as_results,
    take_inventory,
)
from cornn_lightning.cli.moving import move_in
from cornn_lightning.errors import InputError, OutOfDiskError, warn

_STAGING, _KEPT = ".cornn-unfinished-", "cornn-results-"
_STOPS = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP")]


def add_folder_arguments(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    add = parser.add_argument_group("output").add_argument
    purpose = "the folder for the results" + (f" (default: {default})" if default else "")
    add("--out", metavar="DIR", default=default, required=default is None, help=purpose)
    add("--overwrite", action="store_true", help="replace what an earlier run wrote in DIR, and nothing else")


@contextmanager
def output_folder(out: str, overwrite: bool, sources: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a folder to write the results in. If the block fails, ``out`` is left as it was.

    Args:
        out: Where the results end up.
        overwrite: Whether ``out`` may hold files already.
        sources: Files that are read, and so must not be replaced.
    """
    folder = Path(out).expanduser()
    staging = folder / (_STAGING + uuid.uuid4().hex[:8])
    # A job scheduler's request to stop, or a closed terminal, unwinds like Ctrl-C, so that nothing is left behind.
    with _on_stop(signal.default_int_handler), ExitStack() as stack:
        with _preparing(folder):
            stack.enter_context(_locked(folder))
            was_cut_short = _finish_killed_runs(folder)
            # That run never reported its results, so they do not stand in the way of repeating its command.
            _check(folder, overwrite or was_cut_short, sources)
            staging.mkdir()
        try:
            with explaining_disk(folder / EVENTS):  # the one writer that does not name its file
                yield staging
        except BaseException as error:
            with _on_stop(signal.SIG_IGN):
                shutil.rmtree(staging, ignore_errors=True)
            if isinstance(error, OutOfDiskError):
                error.filename = error.filename.replace(staging.name + os.sep, "")
            raise
        with _on_stop(signal.SIG_IGN):
            _publish(staging, folder)


@contextmanager
def _preparing(folder: Path) -> Iterator[None]:
    """Blame ``--out`` for whatever fails, except a lack of space."""
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"--out must be a folder, but {folder} is a file. Choose another name.")
        with explaining_disk(folder):
            yield
    except OutOfDiskError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}. Choose another --out.") from error


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Make the folder, and hold it. The system releases the lock of a run that dies."""
    from filelock import FileLock, Timeout  # slow to import

    path = Path(os.path.realpath(folder), HIDDEN, "lock")
    created = [parent for parent in path.parents if not parent.exists()]
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            held = FileLock(path).acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"Another run is writing in {folder}. Wait for it, or choose another --out."
            ) from None
        with held:
            try:
                yield
            finally:
                with suppress(OSError):  # filelock allows for this; on Windows it does so itself
                    path.unlink()
    finally:
        for parent in (path.parent, *created):
            with suppress(OSError):  # it holds results
                parent.rmdir()


def _finish_killed_runs(folder: Path) -> bool:
    """Clear away what dead runs left, and say whether one had whole results, which are now moved in."""
    was_cut_short = False
    for staging in list(folder.glob(_STAGING + "*")):
        try:
            if (staging / INVENTORY).exists():
                was_cut_short = True
                move_in(staging, folder)
            shutil.rmtree(staging, ignore_errors=True)
        except OSError as error:
            warn(f"An earlier run was killed as it ended. {_keep(staging, folder, error)}")
    return was_cut_short


def _check(folder: Path, overwrite: bool, sources: Iterable[str]) -> None:
    read = {os.path.realpath(os.path.expanduser(source)) for source in sources}
    for path in (folder / name for name in RESULTS):
        if os.path.realpath(path) in read:
            raise InputError(
                f"{path} is an input of this fit, and a result would replace it. Choose another --out."
            )
    earlier = earlier_results(folder)
    if clashes := in_the_way(folder, list(dict.fromkeys([*RESULTS, *listed(folder)])), earlier):
        # Which figures a run draws is known only at its end. Beside such files, these are likely to clash too.
        drawn = [name for name in named_as_results(folder) if name.startswith(FIGURES)]
        clashes += [f"{FIGURES}/{FIGURE}"] if set(drawn) - {*earlier, *clashes} else []
        raise InputError(
            f"Results would take the place of {', '.join(clashes)} in {folder}, which no earlier run is known to "
            "have written, or which changed since. Move or rename what is named here, or choose another --out."
        )
    figures = folder / FIGURES
    if os.path.lexists(figures) and not (
        figures.is_dir() and os.access(figures, os.W_OK) and figures.stat().st_dev == folder.stat().st_dev
    ):
        raise InputError(
            f"The figures go in {figures}, which is a file, is read-only or is on another disk. Rename it, or "
            "choose another --out."
        )
    if not overwrite and any(name != HIDDEN and not name.startswith(_STAGING) for name in os.listdir(folder)):
        raise InputError(
            f"The folder {folder} is not empty. Choose another --out, or pass --overwrite to write in it, which "
            "replaces only the results of an earlier run."
        )


def _publish(staging: Path, folder: Path) -> None:
    try:
        take_inventory(staging)
        move_in(staging, folder)
    except OSError as error:
        raise OSError(_keep(staging, folder, error)) from error
    shutil.rmtree(staging, ignore_errors=True)


def _keep(staging: Path, folder: Path, error: OSError) -> str:
    """Put results that cannot be moved in where no run removes them, and say where that is."""
    with suppress(OSError):
        staging = staging.rename(folder / staging.name.replace(_STAGING, _KEPT))
    return (
        f"Cannot write {error.filename or folder}: {error.strerror}. The new results are kept in {staging} "
        "instead. Before the next run, close or rename what was in their way."
    )


@contextmanager
def _on_stop(handler: Any) -> Iterator[None]:
    """Handle the signals that ask to stop. One that is ignored, as under ``nohup``, stays so."""
    allowed = _STOPS if threading.current_thread() is threading.main_thread() else []
    heeded = [number for number in allowed if signal.getsignal(number) not in (signal.SIG_IGN, None)]
    previous = {number: signal.signal(number, handler) for number in heeded}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)

"""The output folder. Results are staged in a hidden folder within it, and moved into place once all are whole."""

import argparse
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cornn_lightning.errors import InputError

_RESULTS = ("model.ckpt", "metrics.json", "report.html", "weights.mat", "connections.csv")
MODEL, METRICS, REPORT, WEIGHTS, CONNECTIONS = _RESULTS
FIGURES, _FIGURE = "figures", "cornn-*.svg"
_EVENTS = "events.out.tfevents.*"
_OWN_MARK = ".cornn"  # tells our event files from any others in the folder
_STAGING = ".cornn-unfinished-"


def add_folder_arguments(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    add = parser.add_argument_group("output").add_argument
    purpose = "the folder for the results" + (f" (default: {default})" if default else "")
    add("--out", metavar="DIR", default=default, required=default is None, help=purpose)
    add("--overwrite", action="store_true", help="replace earlier results in DIR; other files are left alone")


@contextmanager
def output_folder(out: str, overwrite: bool, sources: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a folder to write the results in. If the block fails, ``out`` is left as it was.

    Args:
        out: Where the results end up.
        overwrite: Whether ``out`` may hold files already.
        sources: Files that are read, and so must not be replaced.
    """
    folder, created, staging = Path(out).expanduser(), [], None
    # A job scheduler's request to stop unwinds like Ctrl-C, so that nothing is left behind.
    with _handling(signal.default_int_handler, signal.SIGTERM):
        try:
            try:
                _check(folder, overwrite, sources)
                created = [path for path in (folder, *folder.parents) if not path.exists()]
                folder.mkdir(parents=True, exist_ok=True)
                staging = Path(tempfile.mkdtemp(prefix=_STAGING, dir=folder))
            except OSError as error:
                raise InputError(f"Cannot write in {folder}: {error.strerror}. Choose another --out.") from error
            yield staging
            with _handling(signal.SIG_IGN, signal.SIGINT, signal.SIGTERM):
                _publish(staging, folder)
        finally:
            if staging is not None:
                shutil.rmtree(staging, ignore_errors=True)
            for path in created:
                with suppress(OSError):  # it holds the results
                    path.rmdir()


def _check(folder: Path, overwrite: bool, sources: Iterable[str]) -> None:
    if not folder.exists():
        return
    if not folder.is_dir():
        raise InputError(f"--out must be a folder, but {folder} is a file. Choose another name.")
    if not overwrite and any(folder.iterdir()):
        raise InputError(
            f"The folder {folder} is not empty. Choose another --out, or pass --overwrite to replace the "
            "results in it."
        )
    if (folder / FIGURES).exists() and not (folder / FIGURES).is_dir():
        raise InputError(
            f"{folder / FIGURES} is a file, and the folder of figures would replace it. Choose another --out."
        )
    read = {Path(source).expanduser().resolve() for source in sources}
    for path in (folder / name for name in _RESULTS):
        if path.is_dir() or path.resolve() in read:
            what = "a folder" if path.is_dir() else "an input of this fit"
            raise InputError(f"{path} is {what}, and a result would replace it. Choose another --out.")


def _publish(staging: Path, folder: Path) -> None:
    for name in _RESULTS:
        if (staging / name).exists():
            (staging / name).replace(folder / name)
        else:
            (folder / name).unlink(missing_ok=True)  # an earlier run's would pass for this one's
    (folder / FIGURES).mkdir(exist_ok=True)
    for stale in (folder / FIGURES).glob(_FIGURE):
        stale.unlink()
    for figure in (staging / FIGURES).glob("*.svg"):
        figure.replace(folder / FIGURES / _FIGURE.replace("*", figure.stem))
    for stale in folder.glob(_EVENTS + _OWN_MARK):
        stale.unlink()
    for events in staging.glob(_EVENTS):
        events.replace(folder / (events.name + _OWN_MARK))
    for leftover in folder.glob(_STAGING + "*"):  # of a run that was killed
        shutil.rmtree(leftover, ignore_errors=True)


@contextmanager
def _handling(handler: Any, *signals: signal.Signals) -> Iterator[None]:
    allowed = signals if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, handler) for number in allowed}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)

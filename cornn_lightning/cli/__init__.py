"""The ``cornn`` command. Its modules import torch only once a command runs, so that ``--help`` is instant."""

import argparse
import atexit
import gc
import os
import shlex
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from cornn_lightning import __version__
from cornn_lightning.atomic import NO_ROOM
from cornn_lightning.cli.demo import add_demo_parser
from cornn_lightning.cli.fitting import add_fit_parser
from cornn_lightning.cli.reading import add_inspect_parser
from cornn_lightning.errors import CORNNError, OutOfDiskError, TooLargeError
from cornn_lightning.memory import explaining_memory

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # The usage would bury the message under twenty lines.
        self.exit(_say(f"error: {message}. See '{self.prog} --help'.", _BAD_INPUT))


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="cornn",
        description="Fit a recurrent network, one unit per neuron, to a recording.",
        epilog="Start with 'cornn demo'. 'cornn COMMAND --help' lists a command's flags.",
    )
    parser.add_argument("--version", action="version", version=f"cornn {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for add_parser in (add_demo_parser, add_inspect_parser, add_fit_parser):
        add_parser(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    args = build_parser().parse_args(words)
    args.command, args.began = shlex.join(["cornn", *words]), time.perf_counter()
    try:
        with warnings.catch_warnings(), _seldom_collecting(), _quiet_writers(), explaining_memory():
            warnings.showwarning = _show_warning
            args.run(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _say("interrupted", _INTERRUPTED)
    except (TooLargeError, OutOfDiskError) as error:
        return _say(f"error: {error}", _FAILED)
    except CORNNError as error:
        return _say(f"error: {error}", _BAD_INPUT)
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except OSError as error:
        return _say(f"error: {error}", _FAILED)
    return 0


@contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Importing Lightning makes a million objects. Searching them for garbage takes seconds, also at exit."""
    atexit.register(gc.freeze)
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000, *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@contextmanager
def _quiet_writers() -> Iterator[None]:
    """No traceback from TensorBoard's thread on a full disk. It hands the error to the main thread as well."""
    show = threading.excepthook

    def show_others(failure: threading.ExceptHookArgs) -> None:
        if getattr(failure.exc_value, "errno", None) not in NO_ROOM:
            show(failure)

    threading.excepthook = show_others
    try:
        yield
    finally:
        threading.excepthook = show


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say("warning: " + " ".join(str(message).split()))


def _say(message: str, status: int = 0) -> int:
    print(f"cornn: {message}", file=sys.stderr)
    return status

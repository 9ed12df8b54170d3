"""Progress bars for long work, wherever it is done. They are off unless a caller turns them on."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any

# In a notebook without widgets, tqdm.auto would warn.
if find_spec("ipywidgets"):
    from tqdm.auto import tqdm
else:
    from tqdm import tqdm

_SHOWN = ContextVar("shown", default=False)


@contextmanager
def showing_progress(shown: bool) -> Iterator[None]:
    """Turn the bars on or off within a block."""
    token = _SHOWN.set(shown)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def progress_bar(description: str, items: Iterable[Any] | None = None, unit: str = " chunks") -> tqdm:
    """A bar that appears only if the work is long."""
    # In a log file every refresh stays, so there are fewer.
    delay, interval = (1.0, 0.1) if sys.stderr is not None and sys.stderr.isatty() else (5.0, 5.0)
    return tqdm(
        items, description, unit=unit, disable=not _SHOWN.get(), delay=delay, mininterval=interval, leave=False
    )

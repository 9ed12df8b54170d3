"""What the plots share: axes without pyplot, colours, plain labels, and figures as bytes."""

import io
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray
from torch import Tensor

from cornn_lightning.atomic import atomic_path

Draw = Callable[[], Figure]

# From Okabe and Ito's palette, which survives colour blindness.
MODEL, DATA, ACCENT, MUTED = "#D55E00", "#222222", "#0072B2", "#8A8A8A"
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For any text from the user, in which ``$`` must stay a dollar sign."""
_LONGEST_LABEL = 18


def new_figure(width: float, height: float) -> Figure:
    """A figure that pyplot does not know of, so that nothing is shown or kept alive."""
    return Figure((width, height), layout="constrained")


def axes_for(ax: Axes | None, title: str, size: tuple[float, float] = (4.6, 3.7)) -> tuple[Figure, Axes]:
    """The given axes, or new ones, with their figure."""
    ax = new_figure(*size).subplots() if ax is None else ax
    ax.set_title(title, loc="left", fontsize=11)
    ax.spines[["top", "right"]].set_visible(False)
    figure: Any = ax.figure
    return figure.figure, ax


def note_low_rank(ax: Axes, rank: int | None) -> None:
    """Say under a picture of pairs of neurons what it means at low rank, since it may be shown alone."""
    if rank is not None:
        words = 'These describe the dynamics, not the wiring.\nFor connections, fit with rank="full".'
        place: dict[str, Any] = {"xycoords": ax.xaxis.label, "textcoords": "offset points"}
        ax.annotate(words, (0.5, 0), (0, -4), ha="center", va="top", fontsize=9, style="italic", **place)


def as_array(values: Tensor) -> NDArray[np.float64]:
    return values.detach().cpu().double().numpy()


def label(name: object) -> str:
    """A name from the user's file, on one short line."""
    text = "".join(character if character.isprintable() else " " for character in str(name))
    return text if len(text) <= _LONGEST_LABEL else f"{text[:8]}…{text[9 - _LONGEST_LABEL :]}"


@contextmanager
def _house_style() -> Iterator[None]:
    """Matplotlib's defaults in place of the user's settings, which are restored afterwards."""
    # SVG text is left to the browser, which has fonts for every script.
    with matplotlib.style.context(["default", {"svg.fonttype": "none"}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        yield


def as_svg(draw: Draw) -> bytes:
    """The figure that ``draw`` makes, for a page."""
    with _house_style(), io.BytesIO() as buffer:
        no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        # savefig would draw the whole figure once more, only to lay it out.
        FigureCanvasAgg(figure := draw())
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(buffer, format="svg", dpi=150, metadata=no_metadata)
        return buffer.getvalue()


def write_picture(draw: Draw, path: str | os.PathLike[str]) -> None:
    """The figure that ``draw`` makes, in the format that the file's ending names."""
    with _house_style(), atomic_path(path) as scratch:
        draw().savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=150)


def as_pixels(draw: Draw) -> NDArray[np.uint8]:
    """The figure that ``draw`` makes, as ``(height, width, 3)``."""
    with _house_style():
        canvas = FigureCanvasAgg(draw())
        canvas.figure.set_dpi(120)
        canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3]

"""Suite2p's output: ``plane*/F.npy`` with its companions, or the same in ``Fall.mat``."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cornn_lightning.data.recording import LazyActivity
from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Contents, Traces
from cornn_lightning.readers.formats.numpy_files import load_npy
from cornn_lightning.readers.lazy import Blanked, Selected, WeightedSum, frames_of
from cornn_lightning.readers.request import Request, as_names, listing, option

DEFAULT_NEUROPIL = 0.7

_SIGNALS = ("F", "spks", "Fneu", "F_chan2", "Fneu_chan2")
_NEUROPIL_OF = {"F": "Fneu", "F_chan2": "Fneu_chan2"}
# Version 1 split ops.npy into the other three, which override one that an earlier run left behind.
_SETTINGS_FILES = ("ops", "db", "settings", "reg_outputs")
_MOST_PADDING = 16
_UNSET_RATE = 10.0


def _is_plane(folder: Path) -> bool:
    return (folder / "F.npy").is_file() or (folder / "spks.npy").is_file()


def find_planes(folder: Path) -> list[Path]:
    """Accept a plane, the ``suite2p`` folder, the folder above it, or a file in a plane."""
    if folder.is_file():
        is_known = folder.suffix == ".npy" and folder.stem in (*_SIGNALS, *_SETTINGS_FILES, "iscell", "stat")
        has_company = any(folder.with_stem(name).is_file() for name in ("iscell", "Fneu", "ops", "stat"))
        return [folder.parent] if is_known and has_company and _is_plane(folder.parent) else []
    if _is_plane(folder):
        return [folder]
    folder = folder.parent if folder.name == "combined" else folder  # it only repeats the planes
    for parent in (folder, folder / "suite2p"):
        planes = [path for path in parent.glob("plane*") if re.fullmatch(r"plane\d+", path.name)]
        if planes := [plane for plane in planes if _is_plane(plane)]:
            return sorted(planes, key=lambda plane: int(plane.name.removeprefix("plane")))
        if _is_plane(parent / "combined"):
            return [parent / "combined"]
    return []


def load_planes(planes: list[Path], request: Request, signal: str = "F") -> Contents:
    names = [plane.name for plane in planes]
    signals = [key for key in request.keys if key in _SIGNALS]
    if len(signals) > 1 or set(request.keys) - {*names, *_SIGNALS}:
        raise InputError(
            f"{option('key')} is {listing(request.keys)}, but takes one of {listing(_SIGNALS)}, "
            f"and any of {listing(names)}."
        )
    signal = signals[0] if signals else signal if signal in _SIGNALS else "F"
    planes = [plane for plane in planes if plane.name in request.keys] or planes
    parts = [_read_folder(plane, signal, request) for plane in planes]
    if len(parts) > 1:
        _trim_to_shortest(parts, request)
        _compare_with_combined(planes[0].parent / "combined", parts, request)
        request.note(f"{len(parts)} planes were read side by side, as if they were scanned at the same instant.")
    return Contents(parts={plane.name: part for plane, part in zip(planes, parts, strict=True)})


def _read_folder(plane: Path, signal: str, request: Request) -> Traces:
    files = {path.stem: path for path in sorted(plane.glob("*.npy"))}
    contents = {name: load_npy(files[name]) for name in (*_SIGNALS, "iscell") if name in files}
    contents |= {"ops": _settings_in(plane, request), "stat": _pickled(plane / "stat.npy", request)}
    traces = _read_plane(contents, signal, request, plane)
    request.found |= {name: path.name for name, path in files.items()}
    traces.extras = {name: partial(lambda file: np.asarray(load_npy(file)), path) for name, path in files.items()}
    return traces


def _pickled(path: Path, request: Request) -> Any:
    try:
        return load_npy(path) if path.is_file() else None
    except Exception:  # a damaged pickle can raise anything, and the traces are usable without it
        request.assume(f"{path.name} could not be read, so the settings in it were not used.")
        return None


def _settings_in(folder: Path, request: Request) -> dict[str, Any]:
    parts = {name: _pickled(folder / f"{name}.npy", request) for name in _SETTINGS_FILES}
    rates = {name: rate for name, part in parts.items() if (rate := _setting(part, "fs"))}
    if len(set(rates.values())) > 1 and request.dt is None:
        stated = listing(f"{name}.npy says {rate:g} Hz" for name, rate in rates.items())
        request.assume(f"Of the frame rates, {stated}. The last was used; else give {option('dt')}.")
    return {name: value for part in parts.values() if isinstance(part, dict) for name, value in part.items()}


def _trim_to_shortest(parts: list[Traces], request: Request) -> None:
    lengths = [len(part.values) for part in parts]
    # Each recording that ends within a volume leaves the later planes one frame short.
    if max(lengths) - min(lengths) > len(parts[0].cuts) + 1:
        raise InputError(f"The planes have {listing(lengths)} frames. Choose among them with {option('key')}.")
    if max(lengths) > min(lengths):
        request.note(f"The planes have {listing(lengths)} frames; {min(lengths)} of each were kept.")
    cuts = sorted({cut for part in parts for cut in part.cuts if cut < min(lengths)})
    for part in parts:
        part.values, part.cuts = Selected(part.values, [(0, min(lengths))]), cuts


def _compare_with_combined(combined: Path, parts: list[Traces], request: Request) -> None:
    if not (combined / "iscell.npy").is_file() or not all(part.about for part in parts):
        return
    own = np.concatenate([part.about["iscell"] for part in parts])
    curated = _flags(load_npy(combined / "iscell.npy"))
    if len(curated) != len(own) or np.array_equal(curated, own):
        return
    if _is_plane(combined):
        request.assume(f"The planes' choice of cells was used. {combined} has another; give that path for it.")
        return
    # Only the GUI writes this file alone, so it is the later choice.
    request.assume(f"The choice of cells is from {combined / 'iscell.npy'}. For a plane's own, give its path.")
    for part, flags in zip(parts, np.split(curated, np.cumsum([len(part.ids) for part in parts])), strict=False):
        part.about["iscell"] = flags


def _flags(iscell: Any) -> np.ndarray:
    flags = np.asarray(iscell)
    return (flags[:, 0] if flags.shape[1:] == (2,) else flags.ravel()) != 0


def is_export(tree: dict[str, Any], request: Request) -> bool:
    return {"F", "iscell"} <= tree.keys() and len(request.keys) < 2 and set(request.keys) <= {*_SIGNALS}


def load_export(tree: dict[str, Any], folder: Path, request: Request) -> Contents:
    # Curation in Suite2p's GUI changes iscell.npy, and leaves Fall.mat as it was.
    curated = folder / "iscell.npy"
    if curated.is_file() and not np.array_equal(_flags(load_npy(curated)), _flags(tree["iscell"])):
        request.assume(f"iscell.npy has another choice of cells than this file. For that, give {folder}.")
    settings = _settings_in(folder, request) if _is_plane(folder) else {}
    for name in _SETTINGS_FILES:
        settings |= tree[name] if isinstance(tree.get(name), dict) else {}
    request.found |= {name: name for name in tree}
    signal = request.keys[0] if request.keys else "F"
    return Contents(parts={"": _read_plane(tree | {"ops": settings}, signal, request, folder)})


def _setting(settings: Any, name: str) -> float | None:
    value = np.ravel(settings.get(name, []) if isinstance(settings, dict) else [])
    return float(value[0]) if value.size == 1 and value.dtype.kind in "iuf" and 0 <= value[0] < np.inf else None


def _signal(contents: dict[str, Any], name: str, request: Request) -> LazyActivity:
    if name not in contents:
        held = listing(signal for signal in _SIGNALS if signal in contents)
        raise InputError(f"Suite2p's {name} is missing. Choose among {held} with {option('key')}.")
    array = contents[name]
    if getattr(array, "ndim", 0) != 2 or array.dtype.kind not in "biuf":
        raise InputError(f"Suite2p's {name} is not a matrix of ROIs x frames. Run the extraction again.")
    return frames_of(array, request.time_axis(default=1))


def _corrected(contents: dict[str, Any], signal: str, request: Request) -> LazyActivity:
    values, neuropil = _signal(contents, signal, request), _NEUROPIL_OF.get(signal, "")
    if neuropil not in contents:
        if request.neuropil:
            raise InputError(f"{option('neuropil')} was given, but there is no neuropil signal for {signal}.")
        if neuropil and request.neuropil is None:
            request.assume(f"{neuropil} is missing, so {signal} was not corrected for neuropil.")
        return values
    settings = contents["ops"]
    stated = (_setting(settings.get("extraction"), "neuropil_coefficient"), _setting(settings, "neucoeff"))
    coefficient = next(value for value in (request.neuropil, *stated, DEFAULT_NEUROPIL) if value is not None)
    if coefficient == 0:
        return values
    background = _signal(contents, neuropil, request)
    if background.shape != values.shape:
        raise InputError(
            f"{signal} has {values.shape} frames and ROIs, but {neuropil} has {background.shape}. "
            f"To read it uncorrected, give {option('neuropil', 0)}."
        )
    request.note(
        f"The activity is {signal} - {coefficient:g} x {neuropil}. Change that with {option('neuropil')}, "
        f"or read deconvolved activity with {option('key', 'spks')}."
    )
    # An ROI without pixels of its own is 0 throughout. It stays so, and does not become upside-down neuropil.
    has_pixels = values[:100].any(axis=0) | values[-100:].any(axis=0)
    return WeightedSum([(1.0, values), (-coefficient * has_pixels.astype(values.dtype), background)])


def _n_padded(raw: LazyActivity) -> int:
    """Count the last frames of ``combined``, in which the ROIs of a shorter plane are filled up with zeros."""
    tail = raw[-_MOST_PADDING - 2 :]
    return int(np.cumprod(tail[:1:-1, (tail[:2] != 0).all(axis=0)] == 0, axis=0).sum(axis=0).max(initial=0))


def _merged_away(stat: Any, is_cell: np.ndarray, request: Request) -> np.ndarray:
    """Mark the ROIs that are part of a merged cell. Older versions leave them among the cells.

    ``imerge`` lists a merged ROI's parts, by numbers that go stale when ROIs are drawn. ``inmerge`` marks the
    parts themselves, but the GUI clears it on loading.
    """
    if not isinstance(stat, list) or len(stat) != len(is_cell) or not all(isinstance(roi, dict) for roi in stat):
        return np.zeros(len(is_cell), bool)
    listed = np.zeros((2, len(stat)), bool)  # by a rejected ROI, and by a cell
    for roi, is_kept in zip(stat, is_cell, strict=True):
        members = np.ravel(roi.get("imerge", [])).astype(int)
        listed[int(is_kept), members[members < len(stat)]] = True
    is_marked = np.array([bool(_setting(roi, "inmerge")) for roi in stat])
    is_part = is_marked & ~listed[0] if is_marked.any() else listed[1]
    if (merged := np.flatnonzero(is_part & is_cell)).size:
        request.assume(f"ROIs {listing(merged)} were merged into others, and count as rejected.")
    return is_part


def _without_bad_frames(values: LazyActivity, settings: dict[str, Any], request: Request) -> LazyActivity:
    flags = np.ravel(settings.get("badframes", []))
    if len(flags) != len(values) or not flags.any():
        return values
    are_most = 2 * (n_bad := np.count_nonzero(flags)) > len(flags)
    fate = ". That is most of them, so they were kept" if are_most else ", and they were read as missing"
    request.assume(f"Suite2p marks {n_bad} of {len(flags)} frames as bad (the first is {flags.argmax()}){fate}.")
    return values if are_most else Blanked(values, flags != 0)


def _read_plane(contents: dict[str, Any], signal: str, request: Request, folder: Path) -> Traces:
    values = _without_bad_frames(_corrected(contents, signal, request), contents["ops"], request)
    request.use(signal, _NEUROPIL_OF.get(signal, ""), "iscell", "stat", *_SETTINGS_FILES)
    if folder.name == "combined" and "F" in contents and (n_padded := _n_padded(_signal(contents, "F", request))):
        request.note(f"The last {n_padded} frames are padding for a shorter plane, and were left out.")
        values = Selected(values, [(0, len(values) - n_padded)])
    traces = Traces(values=values, ids=list(range(values.shape[1])))
    if "iscell" in contents and as_names(request.cells) != ["all"]:
        is_cell = _flags(contents["iscell"])
        if len(is_cell) != len(traces.ids):
            raise InputError(
                f"iscell lists {len(is_cell)} ROIs, but {signal} has {len(traces.ids)}. They come from "
                f"different runs, or {signal} was transposed. Give {option('layout')} or {option('cells', 'all')}."
            )
        traces.about = {"iscell": is_cell, "rejected": _merged_away(contents.get("stat"), is_cell, request)}
    elif request.cells is None:
        request.assume("iscell.npy is missing, so every ROI was taken as a cell.")
    if rate := _setting(contents["ops"], "fs"):
        traces.dt = 1 / rate
        if rate == _UNSET_RATE and request.dt is None:
            request.assume(f"The frame rate is Suite2p's default, 10 Hz. If that is wrong, give {option('dt')}.")
    sessions = np.ravel(contents["ops"].get("frames_per_folder", contents["ops"].get("nframes_per_folder", [])))
    if sessions.size > 1 and sessions.dtype.kind in "iuf" and sessions.sum() == len(values):
        traces.cuts = np.cumsum(sessions[:-1]).astype(int).tolist()
        request.note(f"Suite2p joined {sessions.size} folders or files of frames; each is a trial.")
    return traces

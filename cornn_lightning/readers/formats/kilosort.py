"""The folder that Kilosort writes and Phy curates."""

import os
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Contents, Spikes
from cornn_lightning.readers.formats import text
from cornn_lightning.readers.formats.numerals import as_numbers, is_missing, is_word
from cornn_lightning.readers.formats.numpy_files import load_npy
from cornn_lightning.readers.meaning.matrix import is_whole
from cornn_lightning.readers.meaning.timing import spike_seconds
from cornn_lightning.readers.request import Request, listing, option

# Later files override earlier ones, and any other cluster_*.tsv comes before them all.
_LABEL_FILES = ("cluster_KSLabel.tsv", "cluster_info.tsv", "cluster_groups.csv", "cluster_group.tsv")
_CLUSTER_FILES = ("spike_clusters.npy", "spike_templates.npy")
_SAME_LENGTH = 0.95
_PLACE = re.compile(r"(shank|probe|imec|tetrode|group)[-_ ]?(\d+|[a-z]\b)", re.IGNORECASE)


def _find_sortings(path: Path) -> list[Path]:
    """Accept one of the files, their folder, or a folder up to two levels above, as of ``probe0/kilosort4/``."""
    if path.name in ("spike_times.npy", "params.py", *_CLUSTER_FILES):
        has_clusters = any((path.parent / name).is_file() for name in _CLUSTER_FILES)
        return [path.parent] if has_clusters and (path.parent / "spike_times.npy").is_file() else []
    if (path / "spike_times.npy").is_file():
        return [path]
    return sorted(times.parent for depth in ("*", "*/*") for times in path.glob(f"{depth}/spike_times.npy"))


def load(path: Path, request: Request) -> Contents | None:
    """Sortings whose paths differ only in a probe or a shank were recorded together."""
    if len(folders := _find_sortings(path)) < 2:
        return _load_one(folders[0], request) if folders else None
    above = Path(os.path.commonpath(folders))
    paths = [folder.relative_to(above).as_posix() for folder in folders]
    names = ["_".join(dict.fromkeys(place[0] for place in _PLACE.finditer(path))) for path in paths]
    if len({_PLACE.sub("", path) for path in paths}) > 1 or len(set(names)) < len(names):
        raise InputError(f"There are several sortings: {listing(folders)}. Give the path of one.")
    if not request.keys:
        _check_one_clock(folders, names, request)
    return Contents(
        probes={name: partial(_load_one, own, request) for name, own in zip(names, folders, strict=True)}
    )


def _check_one_clock(folders: list[Path], names: list[str], request: Request) -> None:
    """The shanks of a probe share its clock. Probes that were recorded together at least end together."""
    if len({re.sub(r"(?i)(shank|tetrode|group)[-_ ]?\w", "", name) for name in names}) == 1:
        return
    ends = [_per_spike(own / "spike_times.npy")[-100:].max() / (_stated_rate(own) or 1) for own in folders]
    if min(ends) < _SAME_LENGTH * max(ends):
        raise InputError(
            f"The spikes of {listing(names)} end at different times, so they may not share a clock. Give the "
            f"path of one, or to read them side by side all the same, {option('key', names)}."
        )
    request.assume(
        f"{listing(names)} were taken to share a clock. Probes can drift apart by milliseconds a minute."
    )


def _load_one(folder: Path, request: Request) -> Contents:
    if request.keys:
        raise InputError(f"A sorting has no {option('key')}. Select clusters with {option('cells')}.")
    cluster_file = next((folder / name for name in _CLUSTER_FILES if (folder / name).is_file()), None)
    if cluster_file is None:
        raise InputError("spike_clusters.npy is missing, so the spikes have no units. Copy the whole folder.")
    samples, clusters = _per_spike(folder / "spike_times.npy"), _per_spike(cluster_file)
    if samples.size != clusters.size:
        raise InputError(
            f"spike_times.npy has {samples.size:,} spikes, but {cluster_file.name} has {clusters.size:,}. "
            "Copy both from the same sorting."
        )
    ids, units = np.unique(clusters, return_inverse=True)
    # Kilosort can shift the first spikes to before sample 0; unsigned, they wrap around.
    is_early = (samples < 0) | (samples >= 2.0**63)
    if is_early.any():
        request.assume(f"{is_early.sum()} spikes lie before the first sample and were left out.")
        samples, units = samples[~is_early], units[~is_early]
    if (rate := _stated_rate(folder)) and request.time_unit and not request.sampling_rate and is_whole(samples):
        times = samples / rate  # the unit is then that of other times, such as the inputs'
    else:
        times = spike_seconds(samples, len(ids), "spike_times.npy", request, rate)
    request.found |= {path.name: path.name for path in sorted(folder.iterdir()) if path.suffix in (".npy", ".tsv")}
    request.use("spike_times.npy", cluster_file.name)
    columns = _cluster_table(folder, numbers := [int(cluster) for cluster in ids], request)
    about = {name: cells for name, cells in columns.items() if any(map(is_word, cells))}
    extras = {name: partial(as_numbers, cells) for name, cells in columns.items() if name not in about}
    return Contents(parts={"": Spikes(times=times, units=units, ids=list(numbers), about=about, extras=extras)})


def _per_spike(path: Path) -> np.ndarray:
    values = np.asarray(load_npy(path))
    if values.dtype.kind not in "iuf" or values.size == 0 or values.size != max(values.shape, default=0):
        raise InputError(f"{path.name} should hold one number per spike, but its shape is {values.shape}.")
    return values.ravel()


def _stated_rate(folder: Path) -> float | None:
    """Read the last ``sample_rate = <number>``. Windows paths often make the file invalid as Python."""
    content = text.decode(params) if (params := folder / "params.py").is_file() else ""
    assigned = re.findall(r"^sample_rate\s*=([^#;\r\n]*)", content, re.MULTILINE) or [""]
    rate = pd.to_numeric(re.sub("""['"_]""", "", assigned[-1]), errors="coerce")
    return float(rate) if 0 < rate < np.inf else None


def _cluster_table(folder: Path, ids: list[int], request: Request) -> dict[str, list[str]]:
    """Return the columns of Phy's tables, to which Bombcell and others add a file of their own."""
    columns: dict[str, dict[int, str]] = {}
    others = [path for path in sorted(folder.glob("cluster_*.tsv")) if path.name not in _LABEL_FILES]
    for path in filter(Path.is_file, [*others, *(folder / name for name in _LABEL_FILES)]):
        lines = text.words(text.decode(path))
        header, *rows = [line if len(line) > 1 else line[0].split() for line in lines] or [["", "group"]]
        header = [{"group": "quality", "kslabel": "KSLabel"}.get(name.lower(), name) for name in header]
        is_sound = all(row[0].isdigit() for row in rows)
        if path not in others and not (is_sound and {"quality", "KSLabel"} & set(header)):
            raise InputError(f"{path.name} should have the columns cluster_id and group. Mend or remove it.")
        for at, name in enumerate(header if is_sound else ()):
            cells = {int(row[0]): row[at] for row in rows if at < len(row) and not is_missing(row[at])}
            columns[name] = columns.get(name, {}) | cells
            request.use(*[path.name] * (name == "quality" or any(map(is_word, cells.values()))))
    return {name: [cells.get(cluster, "") for cluster in ids] for name, cells in columns.items() if cells}

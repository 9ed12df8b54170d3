"""The folder that Kilosort writes and Phy curates."""

import ast
import re
from pathlib import Path

import numpy as np

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Contents, Spikes
from cornn_lightning.readers.formats import text
from cornn_lightning.readers.formats.numpy_files import load_npy
from cornn_lightning.readers.request import SECONDS_PER_UNIT, Request, option

# Phy's curation first, then Kilosort's own verdict.
_LABEL_FILES = ("cluster_group.tsv", "cluster_groups.csv", "cluster_info.tsv", "cluster_KSLabel.tsv")
_CLUSTER_FILES = ("spike_clusters.npy", "spike_templates.npy")


def _is_sorting(folder: Path) -> bool:
    return (folder / "spike_times.npy").is_file()


def is_output_file(path: Path) -> bool:
    has_clusters = any((path.parent / name).is_file() for name in _CLUSTER_FILES)
    is_known = path.name in ("spike_times.npy", "params.py", *_CLUSTER_FILES)
    return is_known and has_clusters and _is_sorting(path.parent)


def find_sortings(folder: Path) -> list[Path]:
    """Look in the folder, else two levels down, as in ``kilosort4/`` or ``probe0/sorter_output/``."""
    if _is_sorting(folder):
        return [folder]
    return sorted(path.parent for depth in ("*", "*/*") for path in folder.glob(f"{depth}/spike_times.npy"))


def load(folder: Path, request: Request) -> Contents:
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
    times = samples / _sampling_rate(folder, samples, len(ids), request)
    # Kilosort can shift the first spikes to before sample 0; unsigned, they wrap around.
    is_early = (samples < 0) | (samples >= 2.0**63)
    if is_early.any():
        request.assume(f"{is_early.sum()} spikes lie before the first sample and were left out.")
        times, units = times[~is_early], units[~is_early]
    cluster_ids = [int(cluster) for cluster in ids]
    request.found |= {path.name: path.name for path in sorted(folder.iterdir()) if path.suffix in (".npy", ".tsv")}
    request.use("spike_times.npy", cluster_file.name, *_LABEL_FILES)
    about = _cluster_table(folder, cluster_ids, request)
    return Contents(parts={"": Spikes(times=times, units=units, ids=list(cluster_ids), about=about)})


def _per_spike(path: Path) -> np.ndarray:
    values = np.asarray(load_npy(path))
    if values.dtype.kind not in "iuf" or values.size == 0 or values.size != max(values.shape, default=0):
        raise InputError(f"{path.name} should hold one number per spike, but its shape is {values.shape}.")
    return values.ravel()


def _sampling_rate(folder: Path, samples: np.ndarray, n_clusters: int, request: Request) -> float:
    stated = _stated_rate(folder / "params.py", request)
    if request.sampling_rate is not None:
        if stated is not None and abs(stated / request.sampling_rate - 1) > 0.01:
            request.assume(f"The given sampling rate was used, although params.py says {stated:g} Hz.")
        return request.sampling_rate
    if samples.dtype.kind == "f" and (samples[np.isfinite(samples)] % 1).any():
        if request.time_unit is None:
            raise InputError(
                "spike_times.npy should count samples, but holds fractions. "
                f"Give {option('time_unit')}, or {option('sampling_rate')}."
            )
        return 1 / SECONDS_PER_UNIT[request.time_unit]
    if stated is None:
        raise InputError(
            f"The {samples.size:,} spikes of {n_clusters} clusters are timed in samples, and no params.py "
            f"states a plain sample_rate. Give the rate in Hz as {option('sampling_rate')}."
        )
    request.note(f"The sampling rate is {stated:g} Hz, from params.py.")
    return stated


def _stated_rate(params: Path, request: Request) -> float | None:
    """Read the last ``sample_rate = <number>``. Windows paths often make the file invalid as Python."""
    if not params.is_file():
        return None
    assigned = re.findall(r"^sample_rate\s*=([^#;\r\n]*)", text.decode(params, request), re.MULTILINE)
    try:
        rate = float(ast.literal_eval(assigned[-1].strip()))
    except (IndexError, SyntaxError, TypeError, ValueError):
        return None
    return rate if 0 < rate < np.inf else None


def _cluster_table(folder: Path, ids: list[int], request: Request) -> dict[str, list[str]]:
    found: dict[int, str] = {}
    for name in reversed(_LABEL_FILES):
        if (folder / name).is_file():
            found |= _label_file(folder / name, request)
    if not found:
        request.note("No cluster is labelled, so all of them were kept.")
        return {}
    if n_unlabelled := sum(cluster not in found for cluster in ids):
        request.note(f"{n_unlabelled} clusters are in no label file and count as 'unsorted'.")
    return {"quality": [found.get(cluster, "unsorted") for cluster in ids]}


def _label_file(path: Path, request: Request) -> dict[int, str]:
    lines = text.words(text.decode(path, request).lower())
    if not lines:
        return {}
    header, *rows = (line if len(line) > 1 else line[0].split() for line in lines)
    columns = [header.index(name) for name in ("kslabel", "group") if name in header]
    if not columns or not all(row[0].isdigit() for row in rows):
        raise InputError(f"{path.name} should have the columns cluster_id and group. Mend or remove it.")
    return {int(row[0]): row[at] for at in columns for row in rows if at < len(row) and row[at]}

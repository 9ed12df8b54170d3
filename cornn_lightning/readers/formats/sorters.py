"""Spike times and units in separate files or groups: Neurosuite's .res and .clu, and Kwik."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Contents, Spikes
from cornn_lightning.readers.meaning.timing import spike_seconds
from cornn_lightning.readers.request import Request, listing

_NEUROSUITE = re.compile(r"(.+)\.(?:res|clu)\.(\d+)")
_GROUPS = {0: "noise", 1: "mua", 2: "good"}


def load(path: Path, request: Request) -> Contents | None:
    """Take a folder, or one of the files in it. Return None if it is no such output."""
    folder = path if path.is_dir() else path.parent
    files = sorted(folder.glob("*.res.*")) if path.is_dir() else [path]
    if not (pairs := [match for file in files if (match := _NEUROSUITE.fullmatch(file.name))]):
        return None
    if len(sessions := {pair[1] for pair in pairs}) > 1:
        raise InputError(f"There are several sessions: {listing(sorted(sessions))}. Give the path of a .res file.")
    shanks = {}
    for session, shank in (pair.groups() for pair in pairs):
        res, clu = (folder / f"{session}.{kind}.{shank}" for kind in ("res", "clu"))
        if not (res.is_file() and clu.is_file()):
            raise InputError(f"The spikes need both {res.name} and {clu.name}. Copy the one that is missing.")
        # The first line is the number of clusters.
        times, clusters = shanks[str(int(shank))] = np.loadtxt(res, ndmin=1), np.loadtxt(clu, ndmin=1)[1:]
        if len(times) != len(clusters):
            raise InputError(f"{res.name} has {len(times):,} spikes, but {clu.name} has {len(clusters):,}.")
    # Clusters 0 and 1 are for artefacts and for spikes that could not be sorted.
    return Contents(parts={"": _by_shank(shanks, lambda _, cluster: _GROUPS.get(cluster, "good"), None, request)})


def kwik(tree: dict[str, Any], request: Request) -> Contents:
    groups = tree["channel_groups"]
    spikes = {name: group["spikes"] for name, group in groups.items() if "@" not in name and "spikes" in group}
    shanks = {name: (own["time_samples"], own["clusters"]["main"]) for name, own in spikes.items()}

    def label(shank: str, cluster: int) -> str:
        about = groups[shank].get("clusters", {}).get("main", {}).get(str(cluster), {})
        return _GROUPS.get(np.ravel(about.get("@cluster_group", -1))[0], "unsorted")

    rate = tree["recordings"].get("0", {}).get("@sample_rate")
    found = _by_shank(shanks, label, rate and float(rate), request)
    if all("recording" in own for own in spikes.values()):
        recording = pd.factorize(np.concatenate([own["recording"] for own in spikes.values()]), sort=True)[0]
        spans = pd.Series(found.times).groupby(recording).agg(["min", "max"])
        if (spans["min"] < spans["max"].shift()).any():
            found.trial = recording
            request.note("The spike times start again in each recording, which is a trial.")
    return Contents(parts={"": found})


def _by_shank(
    shanks: dict[str, tuple[Any, Any]], label: Callable[[str, int], str], rate: float | None, request: Request
) -> Spikes:
    """Each shank has the samples of its spikes, and numbers their clusters anew."""
    samples, index, units = [], [], list[tuple[str, int]]()
    for shank, (times, clusters) in shanks.items():
        own, positions = np.unique(np.asarray(clusters, np.int64), return_inverse=True)
        samples.append(np.asarray(times, np.int64))
        index.append(positions + len(units))
        units += [(shank, int(cluster)) for cluster in own]
    ids, firsts, ranks = np.unique([f"{shank}.{cluster}" for shank, cluster in units], True, True)
    times = spike_seconds(np.concatenate(samples), len(ids), "the sorting", request, rate)
    about = {"quality": [label(*units[at]) for at in firsts]}
    return Spikes(times=times, units=ranks[np.concatenate(index)], ids=ids.tolist(), about=about)

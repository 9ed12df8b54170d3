"""Spike times and units in separate files: ALF's ``spikes.times.npy``, and Neurosuite's .res and .clu."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Contents
from cornn_lightning.readers.formats.numpy_files import load_npy
from cornn_lightning.readers.request import listing

_ALF = re.compile(r"(?:_\w+?_)?(spikes|clusters)\.(\w+)(\.[\w-]+)?\.npy")
_NEUROSUITE = re.compile(r"(.+)\.(?:res|clu)\.(\d+)")


def load(path: Path) -> Contents | None:
    """Take a folder, or one of the files in it. Return None if it is no such output."""
    folder = path if path.is_dir() else path.parent
    if path.is_dir() or _ALF.fullmatch(path.name):
        found = sorted(
            times.parent
            for depth in ("", "*/")[: 1 + path.is_dir()]
            for times in folder.glob(f"{depth}*spikes.times*.npy")
        )
        if len(probes := set(found)) > 1 and folder not in probes:
            raise InputError(f"There are several sortings: {listing(sorted(probes))}. Give the path of one.")
        if found and any(found[0].glob("*spikes.clusters*.npy")):
            return _alf(found[0])
    named = _NEUROSUITE.fullmatch(path.name)
    pairs = [
        match
        for file in (sorted(folder.glob("*.res.*")) if named or path.is_dir() else ())
        if (match := _NEUROSUITE.fullmatch(file.name)) and (not named or match.groups() == named.groups())
    ]
    return _neurosuite(folder, pairs) if pairs else None


def _alf(folder: Path) -> Contents:
    tree: dict[str, Any] = {}
    for file in sorted(folder.iterdir()):
        if match := _ALF.fullmatch(file.name):
            # The convention states seconds.
            name = "times_s" if match.groups()[:2] == ("spikes", "times") else match[2]
            tree.setdefault(match[1], {}).setdefault(name, load_npy(file))
    return Contents(tree=tree, usual="spikes/times_s")


def _neurosuite(folder: Path, pairs: list[re.Match[str]]) -> Contents:
    if len(sessions := {pair[1] for pair in pairs}) > 1:
        raise InputError(f"There are several sessions: {listing(sorted(sessions))}. Give the path of a .res file.")
    columns: dict[str, list[np.ndarray]] = {"spike_samples": [], "shank": [], "cluster": []}
    for pair in pairs:
        if not (labels := folder / f"{pair[1]}.clu.{pair[2]}").is_file():
            raise InputError(f"{labels.name} is missing, so the spikes of {pair[0]} have no units. Copy it too.")
        # The first line is the number of clusters.
        times, clusters = np.loadtxt(folder / pair[0], ndmin=1), np.loadtxt(labels, ndmin=1)[1:]
        if len(times) != len(clusters):
            raise InputError(f"{pair[0]} has {len(times):,} spikes, but {labels.name} has {len(clusters):,}.")
        for column, values in zip(
            columns.values(), (times, np.full(len(times), int(pair[2])), clusters), strict=True
        ):
            column.append(values)
    samples, shanks, units = (np.concatenate(column).astype(np.int64) for column in columns.values())
    names = np.char.add(np.char.add(shanks.astype(str), "."), units.astype(str))
    # Clusters 0 and 1 are for artefacts and for spikes that could not be sorted.
    quality = np.array(["noise", "mua", "good"])[units.clip(0, 2)]
    return Contents(tree={"spike_samples": samples, "unit": names, "quality": quality}, usual="spike_samples")

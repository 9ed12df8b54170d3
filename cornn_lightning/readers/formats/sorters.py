"""Spike times and units in separate files or groups: ALF, Neurosuite's .res and .clu, and Kwik."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.errors import InputError, MissingExtraError
from cornn_lightning.readers.contents import Contents
from cornn_lightning.readers.formats.numpy_files import load_npy
from cornn_lightning.readers.request import Request, listing, require

# _namespace_object.attribute.extra.extension
_ALF = re.compile(r"(_\w+?_)?(spikes|clusters)\.(\w+)(?:\.[\w-]+)*\.(npy|pqt|csv)")
_NEUROSUITE = re.compile(r"(.+)\.(?:res|clu)\.(\d+)")
_GROUPS = {0: "noise", 1: "mua", 2: "good"}


def load(path: Path, request: Request) -> Contents | None:
    """Take a folder, or one of the files in it. Return None if it is no such output."""
    folder = path if path.is_dir() else path.parent
    for depth in ("", "*/", "*/*/") if path.is_dir() else [""] * bool(_ALF.fullmatch(path.name)):
        found = {times.parent for times in folder.glob(f"{depth}*spikes.times*.npy")}
        probes = sorted({probe.parent if depth and probe.match("#*#") else probe for probe in found})
        if len(probes) > 1:
            raise InputError(f"There are several sortings: {listing(probes)}. Give the path of one.")
        if probes and any(probes[0].rglob("*spikes.clusters*.npy")):
            return _alf(probes[0], path.is_dir(), request)
    named = _NEUROSUITE.fullmatch(path.name)
    files = sorted(folder.glob("*.res.*")) if named or path.is_dir() else []
    pairs = [match for file in files if (match := _NEUROSUITE.fullmatch(file.name))]
    pairs = [pair for pair in pairs if not named or pair.groups() == named.groups()]
    return _neurosuite(folder, pairs) if pairs else None


def _alf(folder: Path, is_revised: bool, request: Request) -> Contents:
    """Files that differ only in an extra part of the name are joined, and a revision replaces the older ones."""
    tree: dict[str, Any] = {"spikes": {}, "clusters": {}}
    if revisions := sorted(folder.glob("#*#")):
        how = "were read in place of older files. For those, give spikes.times.npy"
        how = how if is_revised else "were left out. For the latest files, give the folder"
        request.assume(f"The revisions {listing(path.name for path in revisions)} {how}.")
    for source in [folder, *revisions * is_revised]:
        datasets: dict[tuple[Any, ...], list[Path]] = {}
        for file in sorted(source.iterdir()):
            if (match := _ALF.fullmatch(file.name)) and (match[4] == "npy" or match[3] == "metrics"):
                datasets.setdefault(match.groups(), []).append(file)
            elif file not in revisions:
                request.found[file.name] = file.name
        if any(key[1:3] == ("spikes", "clusters") for key in datasets):
            tree["clusters"] = {}  # they describe an older sorting
        for (_, group, name, suffix), files in reversed(datasets.items()):
            if len(files) > 1:
                request.note(f"Joined in order: {listing(file.name for file in files)}.")
            parts: Any = [load_npy(file) if suffix == "npy" else _metrics(file, request) for file in files]
            name = "times_s" if (group, name) == ("spikes", "times") else name  # the convention states seconds
            tree[group][name] = np.concatenate(parts) if len(parts) > 1 and suffix == "npy" else parts[0]
    return Contents(tree=tree, usual="spikes/times_s")


def _metrics(path: Path, request: Request) -> dict[str, np.ndarray]:
    """IBL's ``label`` is the share of its tests that a unit passes."""
    try:
        if path.suffix == ".pqt":
            require("pyarrow", "parquet", path.name)
    except MissingExtraError as error:
        request.assume(f"The labels of the units were not used. {error}")
        return {}
    table = pd.read_parquet(path) if path.suffix == ".pqt" else pd.read_csv(path)
    if "label" in table and table["label"].dtype.kind in "iuf":
        table["quality"] = np.where(table["label"] > 0.99, "good", "failed")
    return {"cluster_id": table.index.to_numpy()} | {name: np.array(table[name].tolist()) for name in table}


def _neurosuite(folder: Path, pairs: list[re.Match[str]]) -> Contents:
    if len(sessions := {pair[1] for pair in pairs}) > 1:
        raise InputError(f"There are several sessions: {listing(sorted(sessions))}. Give the path of a .res file.")
    shanks = {}
    for pair in pairs:
        if not (labels := folder / f"{pair[1]}.clu.{pair[2]}").is_file():
            raise InputError(f"{labels.name} is missing, so the spikes of {pair[0]} have no units. Copy it too.")
        # The first line is the number of clusters.
        times, clusters = np.loadtxt(folder / pair[0], ndmin=1), np.loadtxt(labels, ndmin=1)[1:]
        if len(times) != len(clusters):
            raise InputError(f"{pair[0]} has {len(times):,} spikes, but {labels.name} has {len(clusters):,}.")
        shanks[str(int(pair[2]))] = times, clusters
    # Clusters 0 and 1 are for artefacts and for spikes that could not be sorted.
    return _by_shank(shanks, lambda _, cluster: _GROUPS.get(cluster, "good"))


def kwik(tree: dict[str, Any]) -> Contents:
    groups = tree["channel_groups"]
    spikes = {name: group["spikes"] for name, group in groups.items() if "@" not in name and "spikes" in group}
    shanks = {name: (own["time_samples"], own["clusters"]["main"]) for name, own in spikes.items()}

    def label(shank: str, cluster: int) -> str:
        about = groups[shank].get("clusters", {}).get("main", {}).get(str(cluster), {})
        return _GROUPS.get(np.ravel(about.get("@cluster_group", -1))[0], "unsorted")

    return _by_shank(shanks, label, sample_rate=tree["recordings"].get("0", {}).get("@sample_rate"))


def _by_shank(shanks: dict[str, tuple[Any, Any]], label: Callable[[str, int], str], **beside: Any) -> Contents:
    """Each shank has the samples of its spikes, and numbers their clusters anew."""
    samples, index, units = [], [], list[tuple[str, int]]()
    for shank, (times, clusters) in shanks.items():
        own, positions = np.unique(np.asarray(clusters, np.int64), return_inverse=True)
        samples.append(np.asarray(times, np.int64))
        index.append(positions + len(units))
        units += [(shank, int(cluster)) for cluster in own]
    ids, firsts, ranks = np.unique([f"{shank}.{cluster}" for shank, cluster in units], True, True)
    spikes = {"samples": np.concatenate(samples), "unit_index": ranks[np.concatenate(index)]}
    labels = np.array([label(*units[at]) for at in firsts])
    return Contents(tree={"spikes": spikes, "unit_ids": ids, "quality": labels, **beside}, usual="spikes/samples")

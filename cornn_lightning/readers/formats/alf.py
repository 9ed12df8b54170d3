"""ALF, the International Brain Laboratory's files: a sorting for each probe, and the session's trials."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.errors import InputError, MissingExtraError
from cornn_lightning.readers.contents import Contents, Timed
from cornn_lightning.readers.formats.numpy_files import load_npy
from cornn_lightning.readers.request import Request, listing, require

# _namespace_object.attribute.extra.extension
_NAME = re.compile(r"(_[^\W_]+_|)(\w+)\.(\w+)(?:\.[\w-]+)*\.(npy|pqt|csv)")
Datasets = dict[tuple[str, str], list[Path]]
"""The files of each object and attribute."""


def load(path: Path, request: Request) -> Contents | None:
    """Take a session's folder, a probe's, or one of its files. Return None if it is no such output."""
    if not path.is_dir():
        named = _NAME.fullmatch(path.name)
        if not (named and named[2] in ("spikes", "clusters") and _sorting(path.parent, [""])):
            return None
        return _with_session(_probe(path.parent, named[1], False, request), path.parent, request)
    probes = {own.name: _sorting(own) for own in sorted([*path.glob("probe*/"), *path.glob("alf/probe*/")])}
    found = {name: folder for name, folder in probes.items() if folder}
    if len(found) > 1:
        loaders: Any = {name: partial(_probe, folder, "", True, request) for name, folder in found.items()}
        return _with_session(Contents(probes=loaders), found[min(found)], request)
    folder = next(iter(found.values()), None) or _sorting(path)
    return _with_session(_probe(folder, "", True, request), folder, request) if folder else None


def _sorting(folder: Path, depths: Any = ("", "*/", "*/*/")) -> Path | None:
    for depth in depths:
        found = {times.parent for times in folder.glob(f"{depth}*spikes.times*.npy")}
        sortings = sorted({own.parent if depth and own.match("#*#") else own for own in found})
        if len(sortings) > 1:
            raise InputError(f"There are several sortings: {listing(sortings)}. Give the path of one.")
        if sortings and any(sortings[0].rglob("*spikes.clusters*.npy")):
            return sortings[0]
    return None


def _datasets(folder: Path, namespace: str, is_revised: bool, request: Request) -> Datasets:
    """Of each dataset the latest revision: in this namespace, else in none, else in the first."""
    datasets: Datasets = {}
    for source in [folder, *sorted(folder.glob("#*#/")) * is_revised]:
        names = [match for file in sorted(source.iterdir()) if (match := _NAME.fullmatch(file.name))]
        names.sort(key=lambda match: (match[1] != namespace, match[1]))
        # Each spikes.clusters numbers the units in its own way, so only its own clusters describe it.
        sorters = [match[1] for match in names if match.group(2, 3) == ("spikes", "clusters")]
        others = set(sorters) - set(sorters[:1])
        if others:
            versions = listing(f"{other}spikes.clusters.npy" for other in sorted(others))
            request.note(f"There is another version of the sorting. To read it, give the path of {versions}.")
        if sorters:
            datasets = {key: files for key, files in datasets.items() if key[0] != "clusters"}
        versions_of: dict[tuple[Any, ...], list[Path]] = {}
        for match in names:
            if not (match[2] == "clusters" and match[1] in others):
                versions_of.setdefault(match.groups(), []).append(source / match[0])
        datasets |= {(own, attribute): files for (_, own, attribute, _), files in reversed(versions_of.items())}
    return datasets


def _loaded(files: list[Path], request: Request) -> Any:
    """Arrays whose names differ only in an extra part are joined."""
    if files[0].suffix == ".npy":
        if len(files) == 1:
            return load_npy(files[0])
        request.note(f"Joined in order: {listing(file.name for file in files)}.")
        return np.concatenate([load_npy(file) for file in files])
    if files[0].suffix == ".csv":
        return pd.read_csv(files[0])
    try:
        require("pyarrow", "parquet", files[0].name)
    except MissingExtraError as error:
        request.assume(f"{files[0].name} was not used. {error}")
        return pd.DataFrame()
    return pd.read_parquet(files[0])


def _probe(folder: Path, namespace: str, is_revised: bool, request: Request) -> Contents:
    if revisions := sorted(folder.glob("#*#")):
        how = "were read in place of older files. For those, give spikes.times.npy"
        how = how if is_revised else "were left out. For the latest files, give the folder"
        request.assume(f"The revisions {listing(path.name for path in revisions)} {how}.")
    tree: dict[str, Any] = {"spikes": {}, "clusters": {}}
    for (group, name), files in _datasets(folder, namespace, is_revised, request).items():
        if group in tree and files[0].suffix == ".npy":
            # The convention states seconds.
            tree[group]["times_s" if (group, name) == ("spikes", "times") else name] = _loaded(files, request)
        elif group == "clusters" and name == "metrics" and len(table := _loaded(files, request)):
            if "label" in table and table["label"].dtype.kind in "iuf":  # the share of tests that it passes
                table["quality"] = np.where(table["label"] > 0.99, "good", "failed")
            columns = {column: np.array(table[column].tolist()) for column in table}
            tree[group][name] = {"cluster_id": table.index.to_numpy()} | columns
    return Contents(tree=tree, usual="spikes/times_s")


def _with_session(contents: Contents, sorting: Path, request: Request) -> Contents:
    """Add the session's objects that have times, such as ``trials``, ``wheel`` and ``licks``."""
    near = [sorting.absolute(), *sorting.absolute().parents[:2]]
    session = next((folder.parent for folder in near if folder.name.startswith("probe")), sorting)
    datasets = _datasets(session, "", True, request) | _datasets(sorting, "", True, request)
    for name, clock in datasets:
        is_timed = clock in ("times", "timestamps", "intervals", "table")
        if is_timed and name not in ("spikes", "clusters") and not name.startswith("spikes_"):
            own = {attribute: files for (group, attribute), files in datasets.items() if group == name}
            contents.extras[name] = partial(_timed, own, request)
            request.found[name] = name if "timestamps" in own else f"{name} (events)"
    if "trials" in contents.extras and (trials := contents.extras["trials"]()).kind == "intervals":
        contents.trials = trials
        request.use("trials")
    return contents


def _timed(attributes: dict[str, list[Path]], request: Request) -> Timed:
    """An object's attributes are the columns of one table."""
    parts = []
    for name, files in attributes.items():
        if isinstance(values := _loaded(files, request), pd.DataFrame):
            parts.append(values.reset_index(drop=True))
        elif values.ndim in (1, 2):
            table = pd.DataFrame(np.asarray(values))
            parts.append(table.set_axis([name], axis=1) if table.shape[1] == 1 else table.add_prefix(f"{name}_"))
    table = pd.concat(parts, axis=1)
    table = table.loc[:, ~table.columns.duplicated()]
    if "intervals_0" in table:
        return Timed.between(table[["intervals_0", "intervals_1"]], table)
    clock = next((name for name in ("timestamps", "times") if name in table), None)
    if clock is None:
        return Timed.at("events", [])
    values = table.drop(columns=clock)
    return Timed.at("samples" if values.select_dtypes("number").size else "events", table[clock], values)

"""Which files in a folder a run wrote. It lists their checksums, so one that was changed is the user's."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path

from cornn_lightning.atomic import atomic_path

RESULTS = ("model.ckpt", "metrics.json", "report.html", "weights.mat", "connections.csv")
MODEL, METRICS, REPORT, WEIGHTS, CONNECTIONS = RESULTS
FIGURES, FIGURE, EVENTS, HIDDEN = "figures", "cornn-*.svg", "events.out.tfevents.*", ".cornn"
INVENTORY = f"{HIDDEN}/results.json"
_EVENTS_MARK = ".cornn"
_SECONDS_FROM_FIGURES_TO_REPORT = 5


def take_inventory(staging: Path) -> None:
    """Give figures and events names that are unlikely to be the user's, and list all the results."""
    for figure in list((staging / FIGURES).glob("*.svg")):
        figure.replace(figure.with_name(FIGURE.replace("*", figure.stem)))
    for events in list(staging.glob(EVENTS)):
        events.replace(events.with_name(events.name + _EVENTS_MARK))
    checksums = {name: _checksum(staging / name) for name in named_as_results(staging)}
    with atomic_path(staging / INVENTORY) as scratch:
        scratch.write_text(json.dumps(checksums, indent=2) + "\n", encoding="utf-8")


def listed(folder: Path) -> dict[str, str]:
    """The checksum of each result, by its name. A missing or damaged inventory lists nothing."""
    with suppress(FileNotFoundError, ValueError, TypeError):
        return dict(json.loads((folder / INVENTORY).read_bytes()))
    return {}


def named_as_results(folder: Path) -> list[str]:
    """The files that have the name of a result, whoever wrote them."""
    found = [*folder.glob(f"{FIGURES}/{FIGURE}"), *folder.glob(EVENTS + _EVENTS_MARK)]
    paths = [*(folder / name for name in RESULTS), *sorted(found)]
    return [path.relative_to(folder).as_posix() for path in paths if path.is_file() and not path.is_symlink()]


def unchanged(folder: Path, checksums: dict[str, str]) -> list[str]:
    """Those of the listed files that the folder holds as they were written."""
    names = named_as_results(folder)
    return [name for name in names if name in checksums and checksums[name] == _checksum(folder / name)]


def earlier_results(folder: Path) -> list[str]:
    """What the last run wrote in the folder, and nobody has changed since."""
    return unchanged(folder, checksums) if (checksums := listed(folder)) else _dated_within_a_run(folder)


def in_the_way(folder: Path, names: list[str], earlier: list[str]) -> list[str]:
    """Those of the names under which the folder holds something of the user's, be it a link to nothing."""
    return [name for name in names if name not in earlier and os.path.lexists(folder / name)]


def _dated_within_a_run(folder: Path) -> list[str]:
    """Without an inventory, the dates tell: a run ends its marked events first, and its report last."""
    dates = {name: (folder / name).stat().st_mtime for name in named_as_results(folder)}
    with suppress(OSError, ValueError, LookupError, TypeError):  # no run wrote this folder
        (events,) = (name for name in dates if name.endswith(_EVENTS_MARK))
        drawn = min(date for name, date in dates.items() if name.startswith(FIGURES))
        ended = min(dates[REPORT], drawn + _SECONDS_FROM_FIGURES_TO_REPORT)
        # The events' name holds the second in which they began. In a copy of the folder, their date is far later.
        if dates[events] <= int(events.split(".")[3]) + 1 + json.loads((folder / METRICS).read_bytes())["seconds"]:
            return [name for name, date in dates.items() if dates[events] <= date <= ended]
    return []


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

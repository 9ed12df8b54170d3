"""An experiment is a grid of cases, a measurement of one case, a table and a figure."""

import itertools
import json
from collections.abc import Callable
from dataclasses import dataclass, field

import pandas as pd
import torch
from matplotlib.figure import Figure

from cornn_lightning.atomic import atomic_path

SIZES = ("tiny", "default", "paper")


def seeds(count):
    return list(range(count))


@dataclass
class Experiment:
    """``measure(**case)`` gives a row of results, or None to skip a case. ``summarise`` and ``draw`` get all rows.

    In ``default`` a list is an axis of the grid, the first one slowest, and any other value is fixed. ``tiny``
    and ``paper`` hold what differs at those sizes.
    """

    title: str
    measure: Callable
    summarise: Callable
    draw: Callable
    default: dict
    tiny: dict
    paper: dict = field(default_factory=dict)

    def grid(self, size):
        return self.default | getattr(self, size)


def cases(grid):
    axes = (values if isinstance(values, list) else [values] for values in grid.values())
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]


def run(experiment, grid, stem, resume):
    """Write every case to ``stem.json`` as soon as it is measured, then the table and the figure."""
    path = stem.with_suffix(".json")
    earlier = json.loads(path.read_text())["rows"] if resume and path.exists() else []
    rows, todo = [], cases(grid)
    for index, case in enumerate(todo):
        if found := [row for row in earlier if case.items() <= row.items()]:
            rows.append(found[0])
        elif (result := experiment.measure(**case)) is not None:
            rows.append(case | result)
            earlier.append(rows[-1])
            record = {"title": experiment.title, "threads": torch.get_num_threads(), "rows": earlier}
            with atomic_path(path) as scratch:
                scratch.write_text(json.dumps(record))
            varied = ", ".join(f"{name}={case[name]}" for name in case if isinstance(grid[name], list))
            print(f"{index + 1}/{len(todo)} {varied}", flush=True)

    rows = pd.DataFrame(rows)
    table = experiment.summarise(rows)
    with atomic_path(stem.with_suffix(".csv")) as scratch:
        table.to_csv(scratch)
    figure = Figure(layout="constrained")
    figure.suptitle(experiment.title)
    experiment.draw(figure, rows)
    with atomic_path(stem.with_suffix(".png")) as scratch:
        figure.savefig(scratch, dpi=100)
    print(f"\n{experiment.title}\n{table.to_string(float_format='{:.4g}'.format)}\nWrote {stem}.png, .csv, .json")

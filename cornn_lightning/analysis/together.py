"""Marks the pairs of neurons that were never recorded together."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.stats import false_discovery_control, norm

from cornn_lightning.data.profile import coverage_of, frames_together
from cornn_lightning.data.trials import Trials

if TYPE_CHECKING:
    from pandas import DataFrame


def marked(table: "DataFrame", trials: Trials, ids: list[Any]) -> "DataFrame":
    """If neurons are absent from some trials, the table gets ``frames_together``.

    A pair without any has an infinite standard error and ``z = 0``, and so comes last.
    """
    coverage = coverage_of(trials)
    if not any(absent for _, absent in coverage):
        return table
    place = {name: index for index, name in enumerate(ids)}
    frames = frames_together(coverage, len(ids)).numpy()[table.target.map(place), table.source.map(place)]
    factor = np.where(frames > 0, 1, np.inf)
    table = table.assign(
        standard_error=table.standard_error.clip(lower=1e-30) * factor, z=table.z / factor, frames_together=frames
    )
    if table.p.notna().all():
        table["p"] = 2 * norm.sf(table.z.abs())
        table["q"] = false_discovery_control(table.p)
    return table.sort_values("z", key=abs, ascending=False, kind="stable", ignore_index=True)

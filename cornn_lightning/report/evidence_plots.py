"""Pictures of how far a model can be believed."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cornn_lightning.errors import InputError
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.report.canvas import ACCENT, DATA, MODEL, MUTED, axes_for
from cornn_lightning.report.wording import counted, p_in_words


def _held_out(model: DynamicalModel, name: str) -> dict:
    if name not in (held_out := model.metrics.get("held_out") or {}):
        raise InputError(f"This picture needs metrics['held_out'][{name!r}]. Use fit, with validation above 0.")
    return held_out


@own_precision()
def plot_null(model: DynamicalModel, ax: Axes | None = None) -> Figure:
    """What the other neurons explain in the recording, and in each surrogate."""
    null = _held_out(model, "null")["null"]
    figure, ax = axes_for(ax, f"Do neurons predict each other? {p_in_words(null['p'], len(null['surrogates']))}")
    values, found = 100 * np.array(null["surrogates"], dtype=float), 100 * null["statistic"]
    low, high = min(values.min(), found, 0), max(values.max(), found, 0.1)
    edges = np.linspace(low, high, 30) + (high - low) * np.linspace(-0.02, 0.02, 30)
    ax.hist(values, edges.tolist(), color=MUTED, label=counted(len(values), "surrogate"))
    ax.axvline(found, color=MODEL, linewidth=2, label="the recording")
    ax.set(xlabel="error that other neurons remove (%)", ylabel="surrogates")
    ax.margins(y=0.25)
    ax.locator_params(axis="y", integer=True)
    ax.legend(frameon=False, fontsize=9, loc="upper center")
    return figure


@own_precision()
def plot_r2_by_neuron(model: DynamicalModel, ax: Axes | None = None) -> Figure:
    """Each neuron's held-out R², in order. Values below -0.5 are drawn there."""
    held_out = _held_out(model, "r2_by_neuron")
    values = np.array(held_out["r2_by_neuron"], dtype=float)
    values = np.sort(values[np.isfinite(values)])[::-1].clip(min=-0.5)
    figure, ax = axes_for(ax, f"Each neuron, {counted(held_out['horizon'], 'frame')} ahead")
    ax.axhline(0, color=DATA, linewidth=0.6)
    ax.plot(np.arange(len(values)) + 1, values, ".", color=ACCENT, markersize=3 if len(values) > 200 else 6)
    ax.set(xlabel="neurons, from the best forecast down", ylabel="held-out R²")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return figure

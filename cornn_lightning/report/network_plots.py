"""Pictures of the fitted network."""

from collections import Counter
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from numpy.typing import NDArray
from scipy.sparse.linalg import ArpackNoConvergence, eigs
from torch import Tensor
from torch.nn.functional import max_pool2d

from cornn_lightning.evaluation.metrics import weight_correlation, weight_slope
from cornn_lightning.model import DynamicalModel
from cornn_lightning.report.canvas import ACCENT, DATA, MUTED, PLAIN_TEXT, as_array, axes_for, label

_MOST_PIXELS, _MOST_NAMES, _MOST_REGIONS, _MOST_DOTS = 400, 24, 12, 20_000
_LARGEST_FULL_SPECTRUM, _LEADING_EIGENVALUES = 2500, 60


def plot_weights(model: DynamicalModel, ax: Axes | None = None) -> Figure:
    """``model.effective_weight``, grouped by region if the neurons have regions.

    In a large network a pixel shows the strongest weight of a block, since their mean would be blank.
    """
    weight, n = model.effective_weight.cpu().float(), model.n_neurons
    sizes = Counter(model.regions or ())
    by_region = 1 < len(sizes) <= _MOST_REGIONS
    if model.regions and by_region:
        order = np.argsort([list(sizes).index(region) for region in model.regions], kind="stable")
        weight = weight[order[:, None], order]
    block = -(-n // _MOST_PIXELS)
    figure, ax = axes_for(ax, "Weights" if block == 1 else f"Weights (strongest of each {block} x {block})")
    shown = as_array(torch.cat([_strongest(rows, block) for rows in weight.split(block * 16)]))
    # A few huge weights must not bleach the rest.
    limit = float(np.quantile(np.abs(shown[shown != 0]), 0.99)) if shown.any() else 1.0
    edge = len(shown) * block - 0.5
    extent = (-0.5, edge, edge, -0.5)
    image = ax.imshow(shown, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest", extent=extent)
    figure.colorbar(image, ax=ax, extend="both", shrink=0.85)
    ax.spines[:].set_visible(True)
    ax.set(xlabel="from neuron", ylabel="onto neuron", xlim=(-0.5, n - 0.5), ylim=(n - 0.5, -0.5))
    if by_region:
        counts = np.array(list(sizes.values()))
        ends = counts.cumsum() - 0.5
        for end in ends[:-1]:
            ax.axhline(end, color=DATA, linewidth=0.6)
            ax.axvline(end, color=DATA, linewidth=0.6)
        _name_ticks(ax, ends - counts / 2, list(sizes), 9)
    elif n <= _MOST_NAMES:
        _name_ticks(ax, np.arange(n), model.neuron_ids, 7)
    return figure


def _strongest(weight: Tensor, block: int) -> Tensor:
    places = max_pool2d(weight.abs().unsqueeze(0), block, ceil_mode=True, return_indices=True)[1][0]
    return weight.flatten()[places]


def _name_ticks(ax: Axes, places: NDArray[Any], names: list[Any], size: int) -> None:
    labels = [label(name) for name in names]
    ax.set_xticks(places, labels, fontsize=size, rotation=90 if len("".join(labels)) > 24 else 0, **PLAIN_TEXT)
    ax.set_yticks(places, labels, fontsize=size, **PLAIN_TEXT)


def plot_weight_recovery(model: DynamicalModel, true_weight: Any, ax: Axes | None = None) -> Figure:
    """Fitted against true weights. Of a large network, a random sample is drawn; the scores use all."""
    fitted = model.recurrent_weight
    scores = weight_correlation(fitted, true_weight), weight_slope(fitted, true_weight)
    figure, ax = axes_for(ax, "Weight recovery: r = {:.3f}, slope {:.2f}".format(*scores))
    sample = np.random.default_rng(0).choice(fitted.numel(), min(fitted.numel(), _MOST_DOTS), replace=False)
    x, y = (as_array(weight.flatten()[sample]) for weight in (torch.as_tensor(true_weight), fitted))
    ax.axline((0, 0), slope=1, color=MUTED, linewidth=0.8, linestyle="--")
    size = 2 if len(x) > 2000 else 5
    ax.plot(x, y, ".", color=ACCENT, markersize=size, alpha=0.5, markeredgewidth=0, rasterized=True)
    ax.set(xlabel="true weight", ylabel="fitted weight")
    ax.locator_params(nbins=5)
    return figure


def plot_eigenvalues(model: DynamicalModel, ax: Axes | None = None) -> Figure:
    """The eigenvalues of the recurrent weights; above 2500 neurons, only the largest.

    Where time constants differ, rows are scaled as in ``effective_weight`` and the leak is scaled alike.
    """
    weight, active = model.effective_weight.cpu(), model.measurement.active.cpu()
    if not active.all():
        weight = weight[active.nonzero(), active]
    alpha = model.alpha.cpu()[active]
    weight.diagonal().add_(1 - alpha / alpha.median())
    if len(weight) <= _LARGEST_FULL_SPECTRUM:
        title, values = "Eigenvalues of the weights", torch.linalg.eigvals(weight).numpy()
    else:
        values = _largest_eigenvalues(weight.numpy())
        title = f"The {len(values)} largest eigenvalues of the weights"
    figure, ax = axes_for(ax, title)
    ax.axhline(0, color=MUTED, linewidth=0.4)
    ax.axvline(0, color=MUTED, linewidth=0.4)
    ax.axvline(1, color=DATA, linewidth=0.8, linestyle="--")
    size = 3 if len(values) > 500 else 7
    ax.plot(values.real, values.imag, ".", color=ACCENT, markersize=size, markeredgewidth=0)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel="real part", ylabel="imaginary part")
    ax.locator_params(nbins=5)
    return figure


def _largest_eigenvalues(weight: NDArray[Any]) -> NDArray[Any]:
    if not weight.any():
        return np.zeros(_LEADING_EIGENVALUES)
    start, iterations = np.random.default_rng(0).standard_normal(len(weight)), 100 if len(weight) < 10_000 else 5
    try:
        return eigs(
            weight, _LEADING_EIGENVALUES, v0=start, tol=1e-3, maxiter=iterations, return_eigenvectors=False
        )
    except ArpackNoConvergence as unfinished:
        return unfinished.eigenvalues


def plot_time_constants(model: DynamicalModel, ax: Axes | None = None) -> Figure:
    """A histogram of the fitted neurons' time constants."""
    fitted, unit = model.time_constants[model.measurement.active], "s" if model.dt else "frames"
    values, median = as_array(fitted), float(fitted.median())
    figure, ax = axes_for(ax, f"Time constants: median {median:.3g} {unit}")
    low, high = min(values.min() / 1.1, median / 2.2), max(values.max() * 1.1, median * 2.2)
    unset = np.isin(model.neurons_where(model.measurement.active), model.unset_time_constants)
    labels = ["fitted", f"not set by the data ({unset.sum()})"]
    edges = np.geomspace(low, high, 32).tolist()
    ax.hist([values[~unset], values[unset]], edges, stacked=True, color=[ACCENT, MUTED], label=labels)
    if unset.any():
        ax.legend(frameon=False, fontsize=9)
    ax.set(xscale="log", xlabel=f"time constant ({unit})", ylabel="neurons")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure

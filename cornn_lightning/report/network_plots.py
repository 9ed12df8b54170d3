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
from cornn_lightning.model.low_rank import LowRankNetwork
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.report.canvas import ACCENT, DATA, MUTED, PLAIN_TEXT, as_array, axes_for, label, note_low_rank

_MOST_PIXELS, _MOST_NAMES, _MOST_REGIONS, _MOST_DOTS = 400, 24, 12, 20_000
_LARGEST_FULL_SPECTRUM, _LEADING_EIGENVALUES = 2500, 60


@own_precision()
def plot_weights(model: DynamicalModel, ax: Axes | None = None) -> Figure:
    """``model.effective_weight``, grouped by region if the neurons have regions.

    In a large network a pixel shows the strongest weight of a block, since their mean would be blank. At low rank,
    where the weights describe the dynamics and not the wiring, evenly spread neurons stand for the rest.
    """
    n, sizes = model.n_neurons, Counter(model.regions or ())
    order, block = torch.arange(n), -(-n // _MOST_PIXELS)
    if by_region := 1 < len(sizes) <= _MOST_REGIONS:
        order = torch.tensor([list(sizes).index(region) for region in model.regions or ()]).argsort(stable=True)
    if model.rank is None:
        weight = model.effective_weight.cpu().float()
        weight = weight[order[:, None], order] if by_region else weight
        shown = as_array(torch.cat([_strongest(rows, block) for rows in weight.split(block * 16)]))
        title = "Weights" if block == 1 else f"Weights (strongest of each {block} x {block})"
    else:
        shown = as_array(model.network.weights_between(order[::block], order[::block]))
        title = f"Weights of rank {model.rank}" + f" (one neuron in {block})" * (block > 1)
    figure, ax = axes_for(ax, title)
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
    note_low_rank(ax, model.rank)
    return figure


def _strongest(weight: Tensor, block: int) -> Tensor:
    places = max_pool2d(weight.abs().unsqueeze(0), block, ceil_mode=True, return_indices=True)[1][0]
    return weight.flatten()[places]


def _name_ticks(ax: Axes, places: NDArray[Any], names: list[Any], size: int) -> None:
    labels = [label(name) for name in names]
    ax.set_xticks(places, labels, fontsize=size, rotation=90 if len("".join(labels)) > 24 else 0, **PLAIN_TEXT)
    ax.set_yticks(places, labels, fontsize=size, **PLAIN_TEXT)


@own_precision()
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
    note_low_rank(ax, model.rank)
    ax.locator_params(nbins=5)
    return figure


@own_precision()
def plot_eigenvalues(model: DynamicalModel, ax: Axes | None = None) -> Figure:
    """The eigenvalues of the recurrent weights; above 2500 neurons, only the largest.

    Where time constants differ, rows are scaled as in ``effective_weight`` and the leak is scaled alike. At low
    rank, those that are 0 are left out.
    """
    title, values = _eigenvalues(model)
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


def _eigenvalues(model: DynamicalModel) -> tuple[str, NDArray[Any]]:
    """With a title that says which they are."""
    active = model.measurement.active.cpu()
    if isinstance(network := model.network, LowRankNetwork):
        loadings, readout = (factor.detach().cpu()[active] for factor in (network.loadings, network.readout))
        return f"Eigenvalues of the weights of rank {model.rank}", torch.linalg.eigvals(
            readout.T @ loadings
        ).numpy()
    weight, alpha = model.effective_weight.cpu(), model.alpha.cpu()[active]
    if not active.all():
        weight = weight[active.nonzero(), active]
    weight.diagonal().add_(1 - alpha / alpha.median())
    if len(weight) <= _LARGEST_FULL_SPECTRUM:
        return "Eigenvalues of the weights", torch.linalg.eigvals(weight).numpy()
    values = _largest_eigenvalues(weight.numpy())
    return f"The {len(values)} largest eigenvalues of the weights", values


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


@own_precision()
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

"""Each region's input current, split by its source, after Perich et al. (2020)."""

import copy
from collections.abc import Iterator, Mapping
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.stats import wilcoxon
from torch import Tensor
from torch.nn.functional import pad

from cornn_lightning.analysis.evidence import NOT_WIRING, warn_if_unsupported
from cornn_lightning.analysis.posterior import smoothed_chunks
from cornn_lightning.analysis.weight_errors import WeightErrors
from cornn_lightning.data.checks import positive_integer
from cornn_lightning.data.chunk import shift
from cornn_lightning.data.surrogates import Surrogates
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Layout, Trials
from cornn_lightning.errors import InputError, warn
from cornn_lightning.memory import explaining_memory
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.dynamics import ALL, Neurons
from cornn_lightning.model.low_rank import LowRankNetwork
from cornn_lightning.optim.precision import own_precision

if TYPE_CHECKING:
    from pandas import DataFrame


class RegionCurrents(Mapping[tuple[Any, Any], Any]):
    """``currents[target, source]`` is the current from one region into each neuron of another.

    It is ``W[target, source] @ rates[source]`` for each frame, laid out as the activity was, with a column for
    each neuron of the target. Currents are what the tanh takes, so they have no unit. The currents from all
    sources, :meth:`external`, :meth:`stimulation` and :meth:`bias` add up to :meth:`total`. Each is computed when
    asked for. At low rank they split the population's dynamics among the regions, and are not its wiring.

    Attributes:
        regions: The labels, in the order of their first neurons.
        neurons: For each label, the indices of its neurons.
    """

    def __init__(
        self,
        model: DynamicalModel,
        trials: Trials,
        labels: list[Any],
        activity: Any,
        regressors: Tensor | None = None,
    ) -> None:
        self.regions = list(dict.fromkeys(labels))
        self.neurons = {name: [at for at, label in enumerate(labels) if label == name] for name in self.regions}
        parts, lights = [] if regressors is None else [regressors], []
        for chunk, rates in smoothed_chunks(model, trials) if regressors is None else ():
            rates, drive = rates.to(model.alpha), model.mean_inputs(chunk, chunk.origins(0), 1)
            parts.append(rates if drive is None else torch.cat([rates, drive], dim=1))
            if (light := chunk.light(model.stimulation_delay)) is not None:
                lights.append(light[chunk.origins(0)])
        self._stimulus = model.stimulus_currents(torch.cat(lights) if lights else None)
        self._regressors, self._n_neurons = torch.cat(parts), model.n_neurons
        self._bias = torch.zeros_like(model.alpha) if model.bias is None else model.bias.clone()
        self._layout, self._trials = Layout(activity, trials), trials
        self._model = model.with_network(copy.deepcopy(model.network).requires_grad_(False))

    def __getitem__(self, pair: tuple[Any, Any]) -> Any:
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise KeyError(f"Index the currents by two regions, as currents[target, source]; got {pair!r}.")
        return self._layout.restore(self._current(pair[0], self._members(pair[1])))

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        return product(self.regions, self.regions)

    def __len__(self) -> int:
        return len(self.regions) ** 2

    def __repr__(self) -> str:
        return f"RegionCurrents(regions={self.regions}, {len(self._regressors)} frames)"

    def external(self, target: Any) -> Any:
        """The current from the task's inputs."""
        return self._layout.restore(self._from_inputs(target))

    def stimulation(self, target: Any) -> Any:
        """The current from the light that was delivered."""
        return self._layout.restore(self._from_light(target))

    def bias(self, target: Any) -> Tensor:
        """The constant current into each neuron of the region."""
        return self._bias[self._members(target)]

    def total(self, target: Any) -> Any:
        """The whole current ``z`` into each neuron of the region."""
        from_outside = self._from_inputs(target) + self._from_light(target) + self.bias(target)
        return self._layout.restore(self._current(target, ALL) + from_outside)

    def strengths(self) -> Tensor:
        """``[target, source]``, in the order of :attr:`regions`: the current's typical standard deviation in time.

        That is the root of its variance, averaged over the target's neurons. :meth:`summary` labels and tests
        them.
        """
        currents = (self._current(target, self.neurons[source]) for target, source in self)
        variances = torch.stack([current.var(0, correction=0).mean() for current in currents])
        return variances.sqrt().unflatten(0, (len(self.regions), -1))

    def summary(self, n_surrogates: int = 39, seed: int = 0) -> "DataFrame":
        """A row for each ``target`` and ``source``: the current's ``strength``, and ``p`` against its absence.

        ``p`` is the larger of two. The current must lower the target's loss in held-out blocks of time, against
        a fit that lacks only it (Wilcoxon's signed ranks). And the source must predict the target better than
        when it is shifted in time, which allows no ``p`` below ``1 / (n_surrogates + 1)`` between two regions.

        That is a test of wiring, so at low rank ``p`` is NaN, and ``attrs["caution"]`` says why.
        """
        from pandas import DataFrame

        table = DataFrame(list(self), columns=["target", "source"])
        table = table.assign(strength=self.strengths().flatten().double().cpu().numpy(), p=np.nan)
        if self._model.rank is not None:
            table.attrs["caution"] = NOT_WIRING
            return table
        shifted = self._dependence(positive_integer("n_surrogates", n_surrogates), seed)
        regions = list(self.neurons.values())
        gains = WeightErrors(self._model, self._trials).held_out_gains(regions)
        gains = torch.stack([gains[:, target].sum(1) for target in regions], dim=1).flatten(1)
        held_out = wilcoxon(gains.cpu().numpy(), zero_method="zsplit", alternative="greater").pvalue
        return table.assign(p=np.maximum(held_out, shifted.flatten().cpu().numpy()))

    def _dependence(self, count: int, seed: int) -> Tensor:
        """``[target, source]``: p against the source shifted in time, which holds even where the model is wrong.

        The statistic is how much of what the target's last frame leaves unexplained goes with the source's.
        """
        chunk = self._trials.sample(2**24 // self._n_neurons).to(self._regressors.device)
        values, rows = survey_of(self._trials).standardize(chunk.activity).nan_to_num_(), chunk.origins()
        now, errors = values[rows].clone(), values[shift(rows, 1)].clone()
        members = now.new_zeros(self._n_neurons, len(self.regions))
        for region, own in enumerate(self.neurons.values()):
            axes, sizes, _ = torch.linalg.svd(now[:, own] - now[:, own].mean(0), full_matrices=False)
            now[:, own] = pad(axes * (sizes > 1e-4 * sizes[0]), (0, len(own) - len(sizes)))
            errors[:, own] -= now[:, own] @ (now[:, own].T @ errors[:, own]) + errors[:, own].mean(0)
            members[own, region] = 1
        surrogates = Surrogates(chunk.trial[rows], chunk.inputs_at(rows, 0), self._trials.labels)
        errors = (errors / errors.norm(dim=0).clamp(min=1e-12))[surrogates.rows].T
        orders = [surrogates.rows, *surrogates.draw(count, np.random.default_rng(seed))]
        found = torch.stack([members.T @ (errors @ now[order]).square() @ members for order in orders])
        return (found >= found[0]).double().mean(0).fill_diagonal_(0)

    def _members(self, region: Any) -> list[int]:
        if region not in self.neurons:
            raise KeyError(f"There is no region {region!r}. The regions are {self.regions}.")
        return self.neurons[region]

    def _from_light(self, target: Any) -> Tensor:
        members = self._members(target)
        if self._stimulus is None:
            return self._bias.new_zeros(len(self._regressors), len(members))
        return self._stimulus[:, members]

    def _from_inputs(self, target: Any) -> Tensor:
        return self._regressors[:, self._n_neurons :] @ self._model.input_weight[self._members(target)].T

    def _current(self, target: Any, sources: Neurons) -> Tensor:
        rates = self._regressors[:, : self._n_neurons][:, sources]
        network, targets = self._model.network, self._members(target)
        current = network.spread(rates, targets, sources)
        if isinstance(network, LowRankNetwork) and network.gates is not None:
            gated = torch.einsum(
                "tn,ti,nir->tr", rates, self._regressors[:, self._n_neurons :], network.gates[sources]
            )
            current = current + gated @ network.loadings[targets].T
        return current


@explaining_memory()
@own_precision()
def region_currents(
    model: DynamicalModel, activity: Any, regions: Any = None, inputs: Any = None, *, stimulation: Any = None
) -> RegionCurrents:
    """Split the current into each region, at every recorded frame, by where it comes from.

    Args:
        activity: What ``fit`` takes.
        regions: One label for each neuron. By default, those of the recording or else of the model.
        inputs: Needed if the model has inputs.
        stimulation: What was delivered, as for ``fit``.
    """
    trials = model.trials_of(activity, inputs, stimulation)
    if trials.n_inputs != model.n_inputs:
        raise InputError(
            f"The model has {model.n_inputs} inputs, but the data have {trials.n_inputs}. "
            "Pass the inputs that go with the activity."
        )
    if regions is None:
        regions = (trials.recording and trials.recording.regions) or model.regions
    if regions is None:
        raise InputError("The neurons' regions are not known. Pass regions, with one label for each neuron.")
    if np.shape(regions) != (model.n_neurons,):
        raise InputError(
            f"regions needs one label for each of {model.n_neurons} neurons; got shape {np.shape(regions)}."
        )
    labels = regions.tolist() if hasattr(regions, "tolist") else list(regions)
    if unlabelled := [index for index, label in enumerate(labels) if label != label]:
        raise InputError(f"The region of neuron {unlabelled[0]} is NaN. Give it a label, such as 'unknown'.")
    warn_if_unsupported(model, "currents")
    if model.rank is not None:
        warn(f"A current between two regions is no sign that one projects to the other. {NOT_WIRING}")
    return RegionCurrents(model, trials, labels, activity)

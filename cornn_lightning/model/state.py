"""What the network's rates were, given the recording up to a frame."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

from torch import Tensor, nn

from cornn_lightning.data.chunk import Chunk, Rows
from cornn_lightning.model.dynamics import Transition
from cornn_lightning.model.leak import leak
from cornn_lightning.model.measurement import Measurement
from cornn_lightning.model.nuisance import Nuisance
from cornn_lightning.model.own_noise import OwnNoise
from cornn_lightning.model.windows import LONGEST_HOLD, fill_missing


class Parts(Protocol):
    """What a state estimate needs of a model."""

    network: Transition
    measurement: Measurement
    nuisance: Nuisance
    own_noise: OwnNoise | None
    stimulation_gain: Tensor

    def drive(self, inputs: Tensor | None) -> Tensor | None: ...

    def checked_chunk(self, chunk: Chunk) -> Chunk: ...

    @property
    def stimulation_delay(self) -> int: ...


class Estimate(NamedTuple):
    """What frames up to each origin say, in the network's units."""

    rates: Tensor
    memory: Tensor | None = None
    """What else the state estimate keeps of the past, for :meth:`StateEstimate.forecast`."""
    trace: Tensor | None = None
    """What the indicator shows, if there is one."""
    added: Callable[[int], Tensor] | None = None
    """What drift and artefacts will add to the trace, so many frames later."""
    belief: Any = None
    """The state with its uncertainty, if the estimate has one."""
    hidden_currents: Callable[[int], Tensor] | None = None
    """What the hidden inputs will add to the currents, so many frames later."""


class StateEstimate(nn.Module):
    """The simplest estimate, and the interface of the others: the frame itself, with gaps bridged.

    Attributes:
        lookback: How many earlier frames an estimate can depend on.
        has_memory: Whether it uses earlier frames for more than bridging gaps.
    """

    lookback = LONGEST_HOLD
    has_memory = False

    def forward(self, model: Parts, recorded: Tensor, chunk: Chunk, rows: Rows) -> Estimate:
        """The state at ``rows`` of a chunk whose encoded activity is ``recorded``."""
        return Estimate(fill_missing(recorded, chunk.before)[rows])

    def first_rates(self, model: Parts, chunk: Chunk) -> Tensor:
        """``(trials, neurons)``: the rates at the first frames, from a chunk of the beginnings of trials."""
        return fill_missing(model.measurement.encode(chunk.activity), chunk.before)[chunk.before == 0]

    def forecast(self, estimate: Estimate, predicted: Tensor, horizon: int) -> Tensor:
        """The network's forecast, amended by what its state does not carry."""
        return predicted if estimate.added is None else predicted + estimate.added(horizon)

    def run_ahead(
        self, model: Parts, estimate: Estimate, chunk: Chunk, rows: Rows, horizons: list[int]
    ) -> Iterator[Tensor]:
        """The encoded forecast at each of these rising horizons."""
        network, dtype = model.network, model.network.dtype
        rates, state = estimate.rates.to(dtype), network.to_state(estimate.rates).to(dtype)
        trace, light = rates if estimate.trace is None else estimate.trace, chunk.light(model.stimulation_delay)
        for done, horizon in itertools.pairwise([0, *horizons]):
            for step in range(done, horizon):
                currents = network.currents(rates, model.drive(chunk.inputs_at(rows, step)))
                if light is not None:
                    currents += model.stimulation_gain * light[chunk.later(rows, step)]
                if estimate.hidden_currents is not None:
                    currents += estimate.hidden_currents(step)
                state = leak(state, network.kind.quick_activation(currents), network.alpha)
                rates = network.to_rates(state)
                trace = model.measurement.follow(trace, rates)
            shown = model.measurement.response(trace)
            yield self.forecast(estimate, shown, horizon) if horizon else shown

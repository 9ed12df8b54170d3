"""What the network's rates were, given the recording up to a frame."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor, nn

from cornn_lightning.data.chunk import Chunk, Rows
from cornn_lightning.model.dynamics import Network
from cornn_lightning.model.measurement import Measurement
from cornn_lightning.model.nuisance import Nuisance
from cornn_lightning.model.windows import LONGEST_HOLD, fill_missing


class Parts(Protocol):
    """What a state estimate needs of a model."""

    network: Network
    measurement: Measurement
    nuisance: Nuisance
    stimulation_gain: Tensor

    def drive(self, inputs: Tensor | None) -> Tensor | None: ...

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

    def first_rates(self, model: Parts, trial: Chunk) -> Tensor:
        """The rates at the first frame of a chunk that holds the beginning of one trial."""
        return fill_missing(model.measurement.encode(trial.activity), trial.before)[0]

    def forecast(self, estimate: Estimate, predicted: Tensor, horizon: int) -> Tensor:
        """The network's forecast, amended by what its state does not carry."""
        return predicted if estimate.added is None else predicted + estimate.added(horizon)

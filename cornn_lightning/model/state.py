"""What the network's rates were, given the recording up to a frame."""

from typing import NamedTuple

from torch import Tensor, nn

from cornn_lightning.data.chunk import Chunk, Rows
from cornn_lightning.model.windows import LONGEST_HOLD, fill_missing


class Estimate(NamedTuple):
    """What frames up to each origin say, in the network's units."""

    rates: Tensor
    memory: Tensor | None = None
    """What else the state estimate keeps of the past, for :meth:`StateEstimate.private_part`."""


class StateEstimate(nn.Module):
    """The simplest estimate, and the interface of the others: the frame itself, with gaps bridged.

    Attributes:
        lookback: How many earlier frames an estimate can depend on.
        has_memory: Whether it uses earlier frames for more than bridging gaps.
    """

    lookback = LONGEST_HOLD
    has_memory = False

    def forward(self, recorded: Tensor, chunk: Chunk, rows: Rows) -> Estimate:
        """The state at ``rows`` of a chunk whose encoded activity is ``recorded``."""
        return Estimate(fill_missing(recorded, chunk.before)[rows])

    def private_part(self, estimate: Estimate, horizon: int) -> Tensor | None:
        """What a forecast adds to the network's rates, because the network's state does not carry it."""
        return None

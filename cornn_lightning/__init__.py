"""Fit a recurrent network, one unit per neuron, to a recording (CORNN, Dinc et al. 2023).

Names are imported on first use, so that ``HAPE`` does not load Lightning and ``read`` does not load torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cornn_lightning._checkout import expose_siblings

if TYPE_CHECKING:
    from cornn_lightning.readers import read as read
    from cornn_lightning.recording import Recording as Recording

__version__ = "0.1.0"

_HOMES = {
    "Recording": "recording",
    "read": "readers",
}
__all__ = list(_HOMES)

expose_siblings()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})

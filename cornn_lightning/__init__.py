"""Fit a recurrent network, one unit per neuron, to a recording (CORNN, Dinc et al. 2023).

Names are imported on first use, so that ``HAPE`` does not load Lightning and ``read`` does not load torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cornn_lightning._checkout import expose_siblings

if TYPE_CHECKING:
    from cornn_lightning.data.recording import Recording as Recording
    from cornn_lightning.errors import ConvergenceWarning as ConvergenceWarning
    from cornn_lightning.errors import CORNNError as CORNNError
    from cornn_lightning.errors import CORNNWarning as CORNNWarning
    from cornn_lightning.errors import InputError as InputError
    from cornn_lightning.fitting import compare as compare
    from cornn_lightning.fitting import fit as fit
    from cornn_lightning.fitting import reliability as reliability
    from cornn_lightning.module import CORNN as CORNN
    from cornn_lightning.module import load as load
    from cornn_lightning.optim import HAPE as HAPE
    from cornn_lightning.readers import read as read
    from cornn_lightning.sources import check as check

__version__ = "0.1.0"

_HOMES = {
    "CORNN": "module",
    "CORNNError": "errors",
    "CORNNWarning": "errors",
    "ConvergenceWarning": "errors",
    "HAPE": "optim",
    "InputError": "errors",
    "check": "sources",
    "compare": "fitting",
    "fit": "fitting",
    "reliability": "fitting",
    "load": "module",
    "Recording": "data.recording",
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

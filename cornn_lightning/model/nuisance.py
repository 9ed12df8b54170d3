"""What a recording holds besides the network: drift, artefacts, hidden inputs, and shared process noise."""

from typing import Any

import torch
from torch import Tensor, nn

from cornn_lightning.errors import InputError

TERMS = ("drift", "artefacts", "hidden_inputs")
"""The arguments that ask for them."""
KEPT, VARIANCE = range(2)
"""A shared signal's prior: the share that it keeps in a frame, and its variance."""
PRIOR, CHANGE, SPREAD = range(3)
"""A neuron's drift, as variances: that of its prior, of its change in a frame, and over the whole recording."""


class Nuisance(nn.Module):
    """How large and how fast each term is, in the network's units. A term that is absent has no rows or columns.

    The time courses belong to a recording, and ``decompose`` finds them.

    Attributes:
        drift: ``(neurons, 3)``.
        drift_smoothness: In frames.
        artefact_loadings: ``(neurons, artefacts)``: what signals of deviation 1 add to the traces.
        artefact_prior: ``(artefacts, 2)``.
        hidden_loadings: ``(neurons, hidden inputs)``: what signals of deviation 1 add to the currents.
        hidden_prior: ``(hidden inputs, 2)``.
        inverse_correlation: Of the fitted neurons' process noise: coupling that is faster than a frame.
    """

    drift: Tensor
    drift_smoothness: Tensor
    artefact_loadings: Tensor
    artefact_prior: Tensor
    hidden_loadings: Tensor
    hidden_prior: Tensor
    inverse_correlation: Tensor

    def __init__(self, n_neurons: int) -> None:
        super().__init__()
        self.register_buffer("drift", torch.zeros(0, 3))
        self.register_buffer("drift_smoothness", torch.zeros(()))
        for term in ("artefact", "hidden"):
            self.register_buffer(f"{term}_loadings", torch.zeros(n_neurons, 0))
            self.register_buffer(f"{term}_prior", torch.zeros(0, 2))
        self.register_buffer("inverse_correlation", torch.zeros(0, 0))

    @property
    def has_terms(self) -> bool:
        """Whether there is drift, an artefact or a hidden input."""
        return bool(len(self.drift) + len(self.artefact_prior) + len(self.hidden_prior))

    @property
    def artefact_times(self) -> Tensor:
        """Each artefact's time constant, in frames."""
        return -1 / self.artefact_prior[:, KEPT].log()

    @property
    def hidden_times(self) -> Tensor:
        """Each hidden input's time constant, in frames."""
        return -1 / self.hidden_prior[:, KEPT].log()


def checked_term(name: str, value: Any, n_neurons: int) -> bool | int | str:
    """``drift``, ``artefacts`` or ``hidden_inputs`` as a plain value."""
    value = value.item() if hasattr(value, "item") else value
    if value == "auto" or value is False or (name == "drift" and value is True):
        return value
    if name == "drift":
        raise InputError(f"drift must be 'auto', True or False; got {value!r}.")
    if type(value) is not int or not 0 <= value <= n_neurons // 2:
        raise InputError(
            f"{name} must be 'auto', False, or a count up to {n_neurons // 2}, half the neurons; got {value!r}."
        )
    return value

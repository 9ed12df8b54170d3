"""Optimizers that serve one layer, and would leave any further parameters as they are."""

from typing import Any

import torch

from cornn_lightning.errors import InputError


class OneGroup(torch.optim.Optimizer):
    """Refuses a second parameter group, in the constructor or later."""

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise InputError(
                f"This {type(self).__name__} takes one parameter group, that of the layer which it fits. "
                "Give any other parameters an optimizer of their own."
            )
        super().add_param_group(param_group)


class SGD(OneGroup, torch.optim.SGD):
    """torch's, for a solver that fills the gradient of its own layer alone."""


class Adam(OneGroup, torch.optim.Adam):
    """torch's, for a solver that fills the gradient of its own layer alone."""

"""What the joint fit has found of the sessions' units, in terms of the model's."""

import torch
from torch import Tensor

from cornn_lightning.data.recording import Session
from cornn_lightning.solvers.latent.table import Table


def corrected(
    state: dict[str, Tensor], table: Table, factor: Tensor, addend: Tensor, sessions: list[Session]
) -> dict[str, Tensor]:
    """Take up a change of a table's units, after which each neuron's last session is still read as it is.

    Args:
        state: The table's ``center`` and ``scale``, and each session's ``gains`` and ``offsets`` so far.
        table: The one that was changed.
        factor: ``(active neurons, the table's sessions)``.
        addend: Likewise.
        sessions: All of them.
    """
    center, scale, active = state["center"].cpu(), state["scale"].cpu(), table.measurement.active.cpu()
    ones = center.new_ones(len(sessions), len(center))
    by, plus, last = ones.clone(), 0 * ones, torch.zeros(1, len(center), dtype=torch.long)
    for column, number in enumerate(table.sessions):
        by[number, active], plus[number, active] = factor[:, column].to(by), addend[:, column].to(by)
    for number, session in enumerate(sessions):
        last[0, session.neurons] = number
    new_scale = scale / by.gather(0, last)[0]
    new_center = center - plus.gather(0, last)[0] * new_scale
    gain = new_scale * by / scale
    offset = new_center + new_scale * plus - gain * center
    table.center, table.scale = (part[active, None].to(table.center) for part in (new_center, new_scale))
    return {
        "center": new_center.to(state["center"]),
        "scale": new_scale.to(state["scale"]),
        "gains": gain * state.get("gains", ones).cpu(),
        "offsets": gain * state.get("offsets", 0 * ones).cpu() + offset,
    }


def in_units(sessions: list[Session], gains: Tensor, offsets: Tensor) -> list[Session]:
    """The sessions, with these corrections after their own."""
    return [
        session._replace(
            gain=(gain[session.neurons] * gain.new_tensor(session.gain)).tolist(),
            offset=(gain[session.neurons] * gain.new_tensor(session.offset) + offset[session.neurons]).tolist(),
        )
        for session, gain, offset in zip(sessions, gains, offsets, strict=True)
    ]

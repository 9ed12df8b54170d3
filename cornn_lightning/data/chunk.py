"""A batch: a stretch of time, or several short trials laid end to end."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cornn_lightning.errors import InputError

Rows = slice | Tensor


class Piece(NamedTuple):
    """Consecutive frames of one trial within a chunk.

    A piece answers for the frames from ``lead`` up to ``length - trail``. The rest is context, for which a
    neighbouring chunk answers, so that no pair of frames is lost or counted twice at a cut.
    """

    length: int
    lead: int = 0
    trail: int = 0
    trial: int = 0
    first_frame: int = 0
    """Where in its trial the piece begins."""


class Chunk:
    """Activity ``(frames, neurons)`` and inputs ``(frames, inputs)``, in the user's units.

    Args:
        activity: The pieces' frames, end to end.
        inputs: Row ``t`` drives the step from frame ``t``.
        pieces: By default the chunk is one whole trial.
        key: Names the chunk within its loader, if work on it may be kept from one epoch to the next.
        stimulation: Laid out as the activity.
    """

    def __init__(
        self,
        activity: Tensor,
        inputs: Tensor | None = None,
        pieces: Sequence[Piece] | None = None,
        key: int | None = None,
        stimulation: Tensor | None = None,
    ) -> None:
        self.activity, self.inputs, self.key, self.stimulation = activity, inputs, key, stimulation
        self.pieces = [Piece(len(activity))] if pieces is None else pieces

    def to(self, device: torch.device, **options: Any) -> "Chunk":
        """The chunk on another device. Lightning calls this."""
        if self.activity.device == device:
            return self
        inputs, light = (
            None if part is None else part.to(device, **options) for part in (self.inputs, self.stimulation)
        )
        return Chunk(self.activity.to(device, **options), inputs, self.pieces, self.key, light)

    def of_neurons(self, neurons: Tensor) -> "Chunk":
        """The chunk with these neurons alone, whose indices rise."""
        if len(neurons) == self.activity.shape[1]:
            return self
        activity = self.activity.index_select(1, neurons.to(self.activity.device))
        light = None if self.stimulation is None else self.stimulation[:, neurons]
        return Chunk(activity, self.inputs, self.pieces, stimulation=light)

    @cached_property
    def _fields(self) -> Tensor:
        """``(6, rows)``: the fields of each row's piece, and the row at which that starts."""
        table = torch.tensor(self.pieces, dtype=torch.long).reshape(-1, len(Piece._fields))
        table = torch.cat([table, table[:, :1].cumsum(0) - table[:, :1]], dim=1).to(self.activity.device)
        return table.repeat_interleave(table[:, 0], dim=0).T

    @cached_property
    def before(self) -> Tensor:
        """For each row, how many rows of the same piece precede it."""
        return torch.arange(len(self.activity), device=self.activity.device) - self._fields[5]

    @cached_property
    def after(self) -> Tensor:
        """For each row, how many rows of the same piece follow it."""
        return self._fields[0] - 1 - self.before

    @property
    def trial(self) -> Tensor:
        """For each row, the number of its trial."""
        return self._fields[3]

    @property
    def frame(self) -> Tensor:
        """For each row, where it lies in its trial."""
        return self.before + self._fields[4]

    def origins(self, horizon: int = 1) -> Rows:
        """The rows that this chunk answers for and whose trial goes on for ``horizon`` more frames."""
        if len(self.pieces) == 1:
            length, lead, trail = self.pieces[0][:3]
            return slice(lead, max(lead, length - max(trail, horizon)))
        return (
            ((self.before >= self._fields[1]) & (self.after >= self._fields[2].clamp(min=horizon)))
            .nonzero()
            .flatten()
        )

    def inputs_at(self, rows: Rows, step: int) -> Tensor | None:
        """The inputs ``step`` frames after each row. Past the end of a trial, the last are held."""
        return None if self.inputs is None else self.inputs[self.later(rows, step)]

    def later(self, rows: Rows, step: int) -> Tensor:
        """The row ``step`` frames after each, or else the last of its piece."""
        return torch.arange(len(self.activity), device=self.activity.device)[rows] + self.after[rows].clamp(
            max=step
        )

    def light(self, delay: int) -> Tensor | None:
        """For each row, the stimulation that acts on the step from it, if light shows after 0 or 1 frames."""
        if self.stimulation is None or delay:
            return self.stimulation
        return self.stimulation[self.later(slice(None), 1)]

    def mean_inputs(self, rows: Rows, frames: int) -> Tensor | None:
        """The inputs, averaged over the ``frames`` steps that follow each row."""
        steps = [inputs for step in range(frames) if (inputs := self.inputs_at(rows, step)) is not None]
        return torch.stack(steps).mean(0) if steps else None

    def unsmoothed(self, kept: float) -> Tensor:
        """The activity before a reader's causal filter, which keeps this share per frame. NaN where unknown."""
        if not kept:
            return self.activity
        frame = self.frame
        # The filter's weights are normalised over the frames that its trial has had.
        total = ((1 - kept ** (frame.double() + 1)) / (1 - kept)).to(self.activity.dtype).unsqueeze(1)
        earlier = self.activity.roll(1, 0).masked_fill((self.before == 0).unsqueeze(1), torch.nan)
        return torch.where(frame.unsqueeze(1) == 0, self.activity, earlier.lerp(self.activity, total))

    def spans(self) -> Iterator[tuple[Piece, slice]]:
        """Each piece with its rows."""
        start = 0
        for piece in self.pieces:
            yield piece, slice(start, start + piece.length)
            start += piece.length

    def describe_row(self, row: int) -> str:
        """Where a row lies in the recording, for a message."""
        piece, rows = next((piece, rows) for piece, rows in self.spans() if row < rows.stop)
        frame = f"frame {piece.first_frame + row - rows.start}"
        return f"{frame} of trial {piece.trial}" if piece.trial or len(self.pieces) > 1 else frame


def shift(rows: Rows, by: int) -> Rows:
    """The rows ``by`` frames later."""
    return slice(rows.start + by, rows.stop + by) if isinstance(rows, slice) else rows + by


def as_chunk(batch: Any, n_neurons: int, n_inputs: int) -> Chunk:
    """Read a batch from any DataLoader.

    Understood are activity alone, ``(time, neurons)`` or ``(trials, time, neurons)``; ``(activity, inputs)``;
    a dict with those two keys; and pairs of frames in any order, as ``(now, next)`` or ``(now, inputs, next)``,
    where ``now`` may carry the inputs as further columns.
    """
    chunk = batch if isinstance(batch, Chunk) else _parse(batch_parts(batch), n_neurons, n_inputs)
    widths = (chunk.activity.shape[1], 0 if chunk.inputs is None else chunk.inputs.shape[1])
    if widths != (n_neurons, n_inputs):
        raise InputError(
            f"The model has {n_neurons} neurons and {n_inputs} inputs, but the data have {widths[0]} and "
            f"{widths[1]}. Activity is (time, neurons); build the model with the data's n_neurons and n_inputs."
            + " Light on each neuron is given as stimulation=."
            * (widths[1] == n_neurons != n_inputs)
        )
    return chunk


def batch_parts(batch: Any) -> list[Any]:
    """The tensors of a batch, with the activity first."""
    if isinstance(batch, Mapping):
        return [batch.get("activity"), *([batch["inputs"]] if batch.get("inputs") is not None else [])]
    return list(batch) if isinstance(batch, tuple | list) else [batch]


def _parse(given: list[Any], n_neurons: int, n_inputs: int) -> Chunk:
    if not 1 <= len(given) <= 3 or not all(getattr(part, "ndim", 0) in (2, 3) for part in given):
        raise InputError(
            "A batch must be activity of shape (time, neurons) or (trials, time, neurons), or (activity, inputs), "
            "or pairs of frames as (now, next) or (now, inputs, next). RecordingDataModule builds such batches."
        )
    parts = [torch.as_tensor(part) for part in given]
    parts = [part.to(torch.promote_types(part.dtype, torch.float32)) for part in parts]
    first, last = parts[0], parts[-1]
    if len(parts) == 1:
        return _from_trials(first, None)
    if len(parts) == 2 and n_inputs and (first.shape[-1], last.shape[-1]) == (n_neurons, n_inputs):
        return _from_trials(first, last)
    if len(parts) == 3:
        now, inputs = first, parts[1]
    elif n_inputs and first.shape[-1] == n_neurons + n_inputs:
        now, inputs = first[..., :n_neurons], first[..., n_neurons:]
    else:
        now, inputs = first, None
    if now.shape != last.shape:
        raise InputError(
            f"A batch (now, next) needs two tensors of the same shape; got {tuple(now.shape)} and "
            f"{tuple(last.shape)}. If one of them holds inputs, build the model with n_inputs, and put next last."
        )
    pairs = torch.stack([now.flatten(0, -2), last.flatten(0, -2)], dim=1)
    return _from_trials(pairs, None if inputs is None else inputs.flatten(0, -2).unsqueeze(1))


def _from_trials(activity: Tensor, inputs: Tensor | None) -> Chunk:
    length = activity.shape[-2]
    if inputs is not None:
        if inputs.shape[:-2] != activity.shape[:-2] or inputs.shape[-2] not in (length, length - 1):
            raise InputError(
                f"Inputs need as many frames as the activity, or one fewer; got {tuple(inputs.shape)} "
                f"for activity of shape {tuple(activity.shape)}."
            )
        inputs = torch.cat([inputs, inputs[..., -1:, :]], dim=-2)[..., :length, :].flatten(0, -2)
    n_trials = len(activity) if activity.ndim == 3 else 1
    return Chunk(activity.flatten(0, -2), inputs, [Piece(length, trial=index) for index in range(n_trials)])

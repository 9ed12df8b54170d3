"""A list of trials that is read chunk by chunk."""

import bisect
import copy
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from cornn_lightning.data.arrays import are_sessions, checked_table, checked_tables, is_in_memory, is_single_trial
from cornn_lightning.data.arrays import as_tensor as as_tensor
from cornn_lightning.data.chunk import Chunk, Piece
from cornn_lightning.data.finding import Finding
from cornn_lightning.data.mask import Mask
from cornn_lightning.data.progress import progress_bar
from cornn_lightning.data.recording import (
    FILLED_INPUTS,
    Recording,
    checked_behaviour,
    checked_conditions,
    filled_inputs,
)
from cornn_lightning.data.splits import Trial as Trial
from cornn_lightning.data.splits import alternate, draw, hold_out, hold_out_windows, in_each_session, spread
from cornn_lightning.data.stimulation import is_stimulus, stimulation_tables
from cornn_lightning.errors import InputError, warn
from cornn_lightning.optim.blocks import block_values
from cornn_lightning.optim.layer import frames_per_chunk

_STRETCHES = 5
CPU = torch.device("cpu")
Result = TypeVar("Result")


class Cut(NamedTuple):
    """A piece of a chunk that is yet to be read."""

    trial: Trial
    piece: Piece


class Trials(Sequence[Trial]):
    """Stretches of consecutive frames. No pair of frames ever spans two of them.

    Attributes:
        recording: Where the trials came from, if that was a file or a ``Recording``.
        whole: The trials of which these are a part, if they are.
        copies: Groups of neurons that the check of the recording took for one cell.
        findings: What screening set aside in these trials or their whole; ``None`` if they were not screened.
        unscreened: The trials from which screening made these, if it did.
        labels: The condition of each of the user's trials, by its number.
        device: Where the work on these frames is done. They are read to the CPU, and moved a chunk at a time.
    """

    def __init__(
        self, trials: list[Trial], recording: Recording | None = None, whole: "Trials | None" = None
    ) -> None:
        self._trials, self.recording, self.whole = trials, recording, whole
        self.lengths = [trial.length for trial in trials]
        self.n_frames = sum(self.lengths)
        self.n_neurons = int(trials[0].activity.shape[1])
        self.n_inputs = 0 if trials[0].inputs is None else int(trials[0].inputs.shape[1])
        self.has_stimulation = trials[0].stimulation is not None
        self.in_memory = all(is_in_memory(trial.activity) for trial in trials)
        self.copies: list[list[int]] = []
        self.findings: list[Finding] | None = None
        self.unscreened: Trials | None = None
        self.labels = recording.conditions if recording else None
        self._behaviour = recording.behaviour if recording else None
        self.device = CPU
        self._neurons: Tensor | None = None
        self._memory: dict[Hashable, Any] | None = None

    def __len__(self) -> int:
        return len(self._trials)

    def __getitem__(self, index: Any) -> Any:
        return self._trials[index]

    def n_pairs(self, horizon: int = 1) -> int:
        """How many pairs of frames lie ``horizon`` apart."""
        return sum(max(length - horizon, 0) for length in self.lengths)

    def supported_horizon(self, wanted: int) -> int:
        """The longest horizon, up to the one wanted, that leaves at least half of the pairs."""
        horizon = min(wanted, max(self.lengths))
        while 2 * self.n_pairs(horizon) < self.n_pairs():
            horizon -= 1
        return horizon

    @property
    def smoothing(self) -> float:
        """The share per frame that the reader's causal filter kept; 0 if it did not smooth."""
        recording = self.recording
        seconds = recording and recording.dt and recording.read_options.get("smooth")
        return math.exp(-recording.dt / seconds) if recording and recording.dt and seconds else 0.0

    def frozen(self) -> "Trials":
        """The same trials, with the promise that their arrays will not change, so that work can be remembered."""
        if self._memory is not None:
            return self
        twin = copy.copy(self)
        twin._memory = {}
        return twin

    def thawed(self) -> "Trials":
        """The same trials, with nothing remembered."""
        twin = copy.copy(self)
        twin._memory = None
        return twin

    def on(self, device: torch.device) -> "Trials":
        """The same trials, to be worked on there."""
        if device == self.device:
            return self
        twin = copy.copy(self)
        twin.device, twin._memory = device, None if self._memory is None else {}
        return twin

    def of_neurons(self, neurons: Tensor) -> "Trials":
        """The same trials, of these neurons alone, whose indices rise."""
        if len(neurons) == self.n_neurons:
            return self
        part = copy.copy(self)
        part._neurons = neurons.cpu() if self._neurons is None else self._neurons[neurons.cpu()]
        part.n_neurons, part._memory = len(neurons), None if self._memory is None else {}
        return self.remember(("neurons", *neurons.tolist()), lambda: part)

    def _part(self, trials: list[Trial]) -> "Trials":
        part = Trials(trials, self.recording, self.whole or self)
        part.copies, part.findings = self.copies, self.findings
        part.labels, part._behaviour = self.labels, self._behaviour
        part._neurons, part.n_neurons = self._neurons, self.n_neurons
        part.device = self.device
        return part

    def _with(self, trials: list[Trial]) -> "Trials":
        """These trials in place of ours, as a whole of their own."""
        twin = self._part(trials)
        twin.whole, twin._memory = None, None if self._memory is None else {}
        return twin

    def labelled(self, conditions: Any = None, behaviour: Any = None) -> "Trials":
        """The user's trials, with a condition for each, and with behaviour that is laid out as the activity."""
        if conditions is None and behaviour is None:
            return self
        twin, last = self._with(list(self)), self[-1]
        twin.unscreened = self.unscreened
        if conditions is not None:
            if isinstance(conditions, list | tuple) and 1 < len(conditions) == self.n_sessions <= last.number:
                conditions = [label for own in conditions for label in (own if np.ndim(own) else [own])]
            twin.labels = checked_conditions(conditions, last.number + 1)
        if behaviour is not None:
            n_frames = last.offset + len(last.activity)
            has_entries = isinstance(behaviour, list | tuple | np.ndarray | Tensor) and len(behaviour) in (
                last.number + 1,
                self.n_sessions,
            )
            if has_entries and all(np.ndim(entry) for entry in list(behaviour)):
                behaviour = np.concatenate([checked_behaviour(entry, len(entry)) for entry in behaviour])
            twin._behaviour = checked_behaviour(behaviour, n_frames)
        return twin

    @property
    def behaviour(self) -> Tensor | None:
        """``(frames, variables)`` of these trials, end to end."""
        if self._behaviour is None:
            return None
        return as_tensor(np.concatenate([self._behaviour[t.offset + t.start : t.offset + t.stop] for t in self]))

    def by_condition(self) -> dict[int | str, "Trials"]:
        """The trials of each condition, in the order of the labels. It is empty if they have none."""
        found: dict[int | str, list[Trial]] = {}
        for trial in self if self.labels else ():
            found.setdefault(cast(list, self.labels)[trial.number], []).append(trial)
        return {
            name: self._part(found[name]) for name in sorted(found, key=lambda name: (type(name) is str, name))
        }

    def masked(self, mask: Mask) -> "Trials":
        """The same trials, read through this mask as well."""
        both = (self[0].mask or Mask()) | mask
        return self._with([trial._replace(mask=both) for trial in self]) if mask else self

    def inputs_alone(self) -> "Trials":
        """Trials that have these inputs in the place of activity."""
        return Trials([Trial(t.inputs, None, t.start, t.stop, t.number, t.first_frame, t.offset) for t in self])

    def with_inputs_filled(self, mask: Mask) -> "Trials":
        """The same trials, in whose inputs the gaps, and what this mask leaves out, are filled as by ``read``."""
        tables = {trial.offset: trial.inputs for trial in self}
        joined = torch.cat([mask.apply(table, offset) for offset, table in tables.items()])
        filled = torch.from_numpy(filled_inputs(joined.numpy())).split([len(table) for table in tables.values()])
        tables = dict(zip(tables, filled, strict=True))
        return self._with([trial._replace(inputs=tables[trial.offset]) for trial in self])

    def without_lit_frames(self) -> "Trials":
        """The same trials, in which the frames at both ends of each step with any stimulation are missing."""
        frames = [np.zeros(0, int)]
        for trial in self:
            if trial.stimulation is not None:
                is_lit = trial.stimulation[trial.start : trial.stop].ne(0).any(1).numpy()
                frames.append(trial.offset + trial.start + np.flatnonzero(is_lit | np.r_[False, is_lit[:-1]]))
        return self.masked(Mask(frames=np.concatenate(frames)))

    @property
    def n_sessions(self) -> int:
        """Of the recording that these trials are from."""
        return max(len(self.recording.sessions), 1) if self.recording else 1

    def in_units(self, gains: Tensor, offsets: Tensor) -> "Trials":
        """The same trials, each read with its session's row of these gains and offsets."""
        return self._with([trial._replace(units=(gains[trial.session], offsets[trial.session])) for trial in self])

    def in_session(self, number: int) -> "Trials":
        """The same trials, as a part of this session."""
        return self._with([trial._replace(session=number) for trial in self])

    def trimmed(self) -> "Trials":
        """Without the NaN with which the trials are padded. A window keeps its start, and so its alignment."""
        are_windows = bool(self.recording and self.recording.overlaps)

        def trim() -> "Trials | None":
            parts = [(trial, part) for trial in self if (part := trial.trimmed()).length]
            kept = [trial.part(0, part.stop - trial.start) if are_windows else part for trial, part in parts]
            return self._with(kept) if 0 < sum(part.length for part in kept) < self.n_frames else None

        return self.remember("trimmed", trim) or self

    def forget(self, key: Hashable) -> None:
        """Let go of something that was remembered."""
        (self._memory or {}).pop(key, None)

    def head(self, frames: int) -> "Trials":
        """The first so many frames."""
        if frames >= self.n_frames:
            return self
        return self.remember(("head", frames), lambda: self.between(0, frames).frozen())

    def thinned(self, frames: int, stretches: int = _STRETCHES) -> "Trials":
        """About so many frames from all sessions: the same ones, in whatever order the trials are."""
        if 1.1 * frames >= self.n_frames:
            return self

        def divide(own: list[Trial]) -> list[list[Trial]]:
            share = sum(trial.length for trial in own) / self.n_frames
            return draw(own, round(share * frames), max(share * stretches, 1))

        return self.remember(
            ("thinned", frames, stretches), lambda: self._part(in_each_session(self, divide)[1]).frozen()
        )

    def subset(self, indices: Iterable[int]) -> "Trials":
        """These of the trials."""
        return self._part([self[index] for index in indices])

    def heads(self, frames: int) -> "Trials":
        """The first so many frames of each trial."""
        return self._part([trial.part(0, min(trial.length, frames)) for trial in self])

    def in_pieces(self, frames: int) -> "Trials":
        """The same frames, in trials of at most so many."""
        return self._part([cut.trial for cuts in self.plan(0, 0, frames) for cut in cuts])

    def tails(self, frames: int) -> "Trials":
        """The last so many frames of each trial."""
        return self._with([trial.part(max(trial.length - frames, 0), trial.length) for trial in self])

    def between(self, start: int, stop: int) -> "Trials":
        """These frames of the trials, counted end to end."""
        return self._part(alternate(self, [start / self.n_frames, stop / self.n_frames])[1])

    @property
    def spans(self) -> list[tuple[int, int, int]]:
        """Each trial's number, and its first and last row."""
        return [(trial.number, trial.start, trial.stop - 1) for trial in self]

    def without(self, spans: list[tuple[int, int, int]]) -> "Trials | None":
        """The steps from frame to frame that lie outside the :attr:`spans` of a part, if there are any."""
        by_number: dict[int, list[tuple[int, int]]] = {}
        for number, first, last in sorted(spans):
            by_number.setdefault(number, []).append((first, last))
        left = []
        for trial in self:
            # A split may have cut the user's trial in several, which share its number.
            own = [span for span in by_number.get(trial.number, ()) if trial.start <= span[0] < trial.stop]
            ends = [end for first, last in own for end in (first + 1, last)]
            edges = [edge - trial.start for edge in (trial.start, *ends, trial.stop)]
            left += [
                trial.part(*span) for span in zip(edges[::2], edges[1::2], strict=True) if span[1] > span[0] + 1
            ]
        return self._part(left) if left else None

    def halves(self) -> tuple["Trials", "Trials"]:
        """Every other trial of each condition if there are enough, and else the two halves of the time."""

        def divide(own: list[Trial]) -> list[list[Trial]]:
            turns = sorted(range(len(own)), key=lambda at: str(self.labels and self.labels[own[at].number]))
            return (
                alternate(own, [0.5])
                if len(own) < 4
                else [[own[at] for at in sorted(turns[n::2])] for n in (0, 1)]
            )

        first, second = in_each_session(self, divide)
        return self._part(first), self._part(second)

    def split(self, fraction: float) -> tuple["Trials", "Trials | None"]:
        """The training trials, and about this share that is held out."""
        if not isinstance(fraction, int | float | np.floating) or not 0 <= fraction < 1:
            raise InputError(f"validation is the share of the data to hold out, in [0, 1); got {fraction!r}.")
        if fraction == 0:
            return self, None
        overlaps = self.recording.overlaps if self.recording else None

        def divide(own: list[Trial]) -> list[list[Trial]]:
            if overlaps and any(overlaps):
                return hold_out_windows(own, fraction, overlaps, self.labels)
            return hold_out(own, fraction, self.n_sessions > 1, self.labels)

        training, held_out = in_each_session(self, divide)
        return self._part(training), self._part(held_out)

    def remember(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """``compute()``; on :meth:`frozen` trials only once for each key."""
        if self._memory is None:
            return compute()
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    @classmethod
    def of_chunks(cls, chunks: Iterable[Chunk]) -> "Trials":
        """The frames that these chunks answer for, with the one after them, in memory."""
        found: list[Trial] = []
        for chunk in chunks:
            for piece, rows in chunk.spans():
                start, stop = rows.start + piece.lead, rows.stop - max(piece.trail - 1, 0)
                found.append(
                    Trial(chunk.activity, chunk.inputs, start, stop, len(found), stimulation=chunk.stimulation)
                )
        if not found:
            raise InputError("The training loader gave no frames. Pass a DataModule or a DataLoader of activity.")
        return cls(found)

    @classmethod
    def build(cls, activity: Any, inputs: Any = None, least_frames: int = 2, stimulation: Any = None) -> "Trials":
        """Check a ``Recording``, which has its own stimulation; an array of one or several trials; or a list.

        For files, the objects of other libraries and lists of sessions there is ``sources.as_trials``.
        """
        if isinstance(activity, Trials):
            return activity
        if inputs is not None and is_stimulus(inputs) and inputs not in ([], ()):
            raise InputError("A Stimulate is no task input. Pass it as stimulation=.")
        if isinstance(activity, Recording):
            trials = cls._of_recording(activity, inputs)
        else:
            tables, found = checked_tables(activity, inputs), list[Trial]()
            lights: Sequence[Tensor | None] = [None] * len(tables)
            if stimulation is not None:
                entries = [stimulation] if is_single_trial(activity) else stimulation
                lights = stimulation_tables(entries, [len(array) for array, _ in tables], tables[0][0].shape[1])
            for number, ((array, drive), light) in enumerate(zip(tables, lights, strict=True)):
                offset = found[-1].offset + found[-1].stop if found else 0
                found.append(Trial(array, drive, 0, len(array), number, offset=offset, stimulation=light))
            trials = cls(found)
        if max(trials.lengths) < least_frames or not trials.n_neurons:
            raise InputError(
                f"Too few frames: a trial needs {least_frames} or more, of one neuron or more; the longest has "
                f"{max(trials.lengths)} frames of {trials.n_neurons} neurons. Activity is (time, neurons)."
            )
        if not trials.n_inputs or all(trial.inputs[trial.start : trial.stop].isfinite().all() for trial in trials):
            return trials
        filled = trials.with_inputs_filled(Mask())
        # A trial's padding and its last row drive nothing.
        driving = (trial.inputs[trial.start : trial.stop][:-1] for trial in trials.trimmed())
        if n_missing := sum(int((~rows.isfinite()).sum()) for rows in driving):
            warn(FILLED_INPUTS.format(n_missing))
        return filled

    @classmethod
    def _of_recording(cls, recording: Recording, inputs: Any) -> "Trials":
        array, drive = checked_table(recording.activity, recording.inputs if inputs is None else inputs)
        light = None if recording.stimulation is None else as_tensor(recording.stimulation)
        stops = [session.stop for session in recording.sessions]
        found = [
            Trial(array, drive, start, stop, number, stimulation=light, session=bisect.bisect_right(stops, start))
            for number, (start, stop) in enumerate(recording.trial_bounds)
        ]
        return cls(found, recording)

    def plan(
        self, lookback: int = 0, lookahead: int = 1, frames: int | None = None, device: torch.device = CPU
    ) -> list[list[Cut]]:
        """Cut long trials and pack short ones into chunks that answer for about ``frames`` frames each."""
        frames = frames or max(
            frames_per_chunk(self.n_neurons), 4 * lookback, block_values(device, 0) // self.n_neurons
        )
        _keep_freed_memory()
        plans: list[list[Cut]] = []
        room = 0
        for trial, length in zip(self, self.lengths, strict=True):
            count = -(-length // frames)
            for start, stop in itertools.pairwise(length * index // max(count, 1) for index in range(count + 1)):
                first, last = max(start - lookback, 0), min(stop + lookahead, length)
                if stop - start > room:
                    plans.append([])
                    room = frames
                room -= stop - start
                piece = Piece(last - first, start - first, last - stop, trial.number, trial.first_frame + first)
                plans[-1].append(Cut(trial.part(first, last), piece))
        return plans

    def load(self, cuts: list[Cut], key: int | None = None) -> Chunk:
        """Read one planned chunk, to the CPU. With no cuts it is empty."""
        trials = [cut.trial for cut in cuts] or [self[0].part(0, 0)]
        parts = [trial.read() for trial in trials]
        activity = _join(
            parts if self._neurons is None else [part.index_select(1, self._neurons) for part in parts]
        )
        inputs = _join([trial.inputs[trial.start : trial.stop] for trial in trials]) if self.n_inputs else None
        light = None
        if self.has_stimulation:
            light = _join([cast(Tensor, trial.stimulation)[trial.start : trial.stop] for trial in trials])
            light = light if self._neurons is None else light[:, self._neurons]
        return Chunk(activity, inputs, [cut.piece for cut in cuts], key, light)

    def sample(self, frames: int, lookback: int = 0, lookahead: int = 1) -> Chunk:
        """One chunk of evenly spread stretches, which answer for about this many frames."""
        if frames >= self.n_frames:
            plans = self.plan(lookback, lookahead, self.n_frames)
        else:
            plans = self.plan_sample(frames, lookback, lookahead)
        return self.load([cut for cuts in plans for cut in cuts])

    def plan_sample(self, frames: int, lookback: int = 0, lookahead: int = 1) -> list[list[Cut]]:
        """The stretches of :meth:`sample`, to be loaded one at a time."""
        plans = self.plan(lookback, lookahead, max(frames // _STRETCHES, 1))
        # Short of a stretch, trials are packed loosely, so there may be fewer frames than asked for.
        count = min(_STRETCHES, len(plans)) if frames < self.n_frames else len(plans)
        return [plans[index] for index in sorted(spread(len(plans), count))]

    def chunks(
        self,
        lookback: int = 0,
        lookahead: int = 1,
        frames: int | None = None,
        description: str | None = None,
        device: torch.device = CPU,
    ) -> Iterator[Chunk]:
        """Read all chunks to a device, in order. With a ``description``, the pass shows its progress."""
        plans = self.plan(lookback, lookahead, frames, device)
        shown = plans if description is None else progress_bar(description, plans)
        return (self.load(cuts).to(device) for cuts in shown)


class Layout:
    """How the user laid out the trials: as one table, a stack, or a list."""

    def __init__(self, activity: Any, trials: Trials) -> None:
        self.lengths = None if is_single_trial(activity) else trials.lengths
        self._is_list = isinstance(activity, list | tuple)
        if are_sessions(activity):
            self.lengths = [
                sum(trial.length for trial in trials if trial.session == at) for at in range(len(activity))
            ]

    def restore(self, frames: Tensor) -> Any:
        """Lay out in the same way a result that has one row for each frame."""
        if self.lengths is None:
            return frames
        return list(frames.split(self.lengths)) if self._is_list else frames.unflatten(0, (len(self.lengths), -1))


@functools.cache
def _keep_freed_memory() -> None:
    """Allocate and free one large block, untouched.

    glibc then reuses freed blocks up to that size. Otherwise it returns each chunk's temporaries to the system,
    and the page faults can double the time of a streamed pass.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


def _join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)

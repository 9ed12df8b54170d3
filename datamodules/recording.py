"""Your own data."""

from typing import Any

from cornn_lightning.data import screening
from cornn_lightning.data.screening import Finding, messages
from cornn_lightning.data.trials import Trials
from cornn_lightning.datamodules.base import TrialsDataModule
from cornn_lightning.errors import warn
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.sources import as_trials
from cornn_lightning.sources.sessions import cautions


class RecordingDataModule(TrialsDataModule):
    """Serves a recording in its own units, which the module normalises if asked to.

    Files and memory maps are streamed.

    Args:
        activity: A path, a ``Recording``, an array or tensor of shape ``(time, neurons)`` or
            ``(trials, time, neurons)``, or a list of unequal trials. NaN is a missing sample. A list of
            paths or of ``Recording`` is several sessions.
        inputs: Laid out as the activity, with as many rows or one fewer. NaN is filled with the value before.
        validation: The share that is held out for validation and test, as whole trials or contiguous blocks.
        chunk_frames: The frames in a batch. The default suits the number of neurons.
        true_weight: The true recurrent weights, if known, for the ``WeightCorrelation`` callback.
        screen: Leave out what :func:`check` is certain is no activity, and warn of all that it finds.
        stimulation: Which neurons got how much light or current, and when, as for ``fit``.
        light_artefact: Take the frames during any stimulation, and the one after it, as missing.
        conditions: A label for each trial. The split is balanced over them, and each gets a starting state.
        behaviour: What the animal did, laid out as the activity. It colours the pictures.

    Attributes:
        findings: Those of :func:`check`.
    """

    @own_precision()
    def __init__(
        self,
        activity: Any,
        inputs: Any = None,
        *,
        validation: float = 0.2,
        chunk_frames: int | None = None,
        true_weight: Any = None,
        screen: bool = True,
        stimulation: Any = None,
        light_artefact: bool = False,
        conditions: Any = None,
        behaviour: Any = None,
    ) -> None:
        super().__init__(chunk_frames)
        self.all_trials = as_trials(activity, inputs, stimulation=stimulation).labelled(conditions, behaviour)
        if light_artefact:
            self.all_trials = self.all_trials.without_lit_frames()
        self.findings: list[Finding] = []
        if isinstance(activity, Trials):  # whoever made these has seen to them
            trials = activity
        elif screen:
            self.all_trials = screening.screen(self.all_trials)[0]
            trials, self.findings = screening.checked(self.all_trials)
            trials, self.all_trials = trials.thawed(), self.all_trials.thawed()
        else:
            trials = self.all_trials.trimmed()
        for message in messages(self.findings) + ([] if trials is activity else cautions(trials.recording)):
            warn(message)
        self.training, self.held_out = trials.split(validation)
        self.n_neurons, self.n_inputs = self.all_trials.n_neurons, self.all_trials.n_inputs
        self.true_weight = true_weight

    def trials(self, stage: str) -> Trials | None:
        return {"train": self.training, "predict": self.all_trials}.get(stage, self.held_out)

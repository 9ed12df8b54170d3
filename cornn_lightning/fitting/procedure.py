"""The steps of ``fit``, in order."""

import os
import time
from collections.abc import Iterable
from dataclasses import fields
from functools import partial
from typing import Any

import lightning as L
import torch

from cornn_lightning.analysis.conditions import fit_conditions
from cornn_lightning.data.progress import showing_progress
from cornn_lightning.data.screening import checked, messages
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import InputError, warn
from cornn_lightning.evaluation.behaviour import decoding
from cornn_lightning.evaluation.dynamics import dynamics_scores
from cornn_lightning.evaluation.reproduction import averages_reproduced, variance_reproduced
from cornn_lightning.evaluation.scores import Scorer
from cornn_lightning.evaluation.traces import traces
from cornn_lightning.evaluation.verdict import verdict
from cornn_lightning.fitting import selection, summary
from cornn_lightning.fitting.job import Job
from cornn_lightning.fitting.placement import Placement, home_of, placed
from cornn_lightning.fitting.replication import describe_weights
from cornn_lightning.fitting.trainer import as_guest, is_first_rank
from cornn_lightning.memory import explaining_memory
from cornn_lightning.module import CORNN
from cornn_lightning.optim.precision import limit_threads, own_precision
from cornn_lightning.solvers.low_rank import solver as low_rank
from cornn_lightning.sources import as_trials, sessions

_FEWEST_PAIRS = 8


@explaining_memory()
@own_precision()
def fit(
    activity: Any,
    inputs: Any = None,
    *,
    alpha: Any = "auto",
    normalize: bool = True,
    dynamics: str = "auto",
    loss: str = "auto",
    l2: float | str = "auto",
    validation: float = 0.2,
    max_iter: int = 300,
    seed: int = 0,
    horizon: int = 10,
    constraints: Any = None,
    self_connections: bool = False,
    outlier_threshold: float | str | None = "auto",
    tol: float | None = None,
    dt: float | None = None,
    dtype: torch.dtype = torch.float32,
    callbacks: Iterable[L.Callback] = (),
    log_dir: str | os.PathLike[str] | None = None,
    verbose: bool = True,
    measurement: str = "auto",
    indicator_decay: float | str | None = None,
    reproduce: bool = False,
    screen: bool | str = "auto",
    drift: bool | str = "auto",
    artefacts: int | str = "auto",
    hidden_inputs: int | str = "auto",
    stimulation: Any = None,
    light_artefact: bool = False,
    rank: int | str | None = "auto",
    gating: bool | str = "auto",
    conditions: Any = None,
    behaviour: Any = None,
    **trainer_options: Any,
) -> CORNN:
    """Fit a network to a recording. What is ``"auto"`` is chosen from the data; what is given is used as given.

    Trial fits choose and score on held-out frames, and the returned model is then fitted to all the data.
    Its ``metrics`` hold the choices and the scores. No file is written unless ``log_dir`` is given.

    Args:
        activity: A path, a ``Recording``, an array or tensor of shape ``(time, neurons)`` or
            ``(trials, time, neurons)``, or a list of unequal trials. NaN is a missing sample. A list of
            paths or of ``Recording`` is several sessions, whose neurons are matched by ``neuron_ids``.
        inputs: Laid out as the activity, with as many rows or one fewer. NaN is filled with the value before.
        alpha: ``dt / tau``: one number, or one for each neuron.
        normalize: Bring each neuron to the scale of a rate, and add a bias. Without it the activity must lie
            in about [-1, 1].
        dynamics: ``"rate"`` or ``"current"``.
        loss: ``"adaptive"``, the paper's ``"weighted"``, ``"huber"``, ``"logistic"`` or ``"l2"``.
        l2: The paper's lambda, per frame.
        validation: The share of the data that is held out from the trial fits. With 0 nothing is scored, and
            what is left to choose is chosen on the training frames.
        max_iter: The most iterations of the final fit; 0 returns the least-squares start.
        seed: For the null control, and for ``reproduce``. The other weights do not depend on it.
        horizon: How many frames ahead forecasts are scored. Short trials shorten it. The weights ignore it.
        constraints: On the recurrent weights; see :mod:`cornn_lightning.optim.constraints`.
        self_connections: Whether a neuron may connect to itself.
        outlier_threshold: The paper's ``v``, for the weighted and Huber losses. Giving it selects the former.
        tol: The relative change of the weights at which the final fit stops.
        dt: The frame interval in seconds, where the recording does not carry it.
        dtype: The solver's precision: ``torch.float32`` or ``torch.float64``.
        callbacks: For the final fit.
        log_dir: A folder for the final fit's TensorBoard events.
        verbose: Show the progress of long work, and print a summary.
        measurement: How rates become the recording: ``"exact"``, ``"gaussian"``, ``"calcium"``, ``"poisson"`` for
            spike counts, or ``"filtered"`` for a causal filter that also follows drift.
        indicator_decay: A calcium indicator's time constant: in seconds if ``dt`` is known, and else in frames.
            ``"auto"`` estimates it, as ``measurement="calcium"`` alone does.
        reproduce: Refine the network until it runs free through whole trials, such as trial averages.
        screen: Leave out what :func:`check` is certain is no activity, and warn of all that it finds. The
            model's methods then screen what they are given. ``"auto"`` does, except for the paper's estimator:
            ``normalize=False`` with ``loss="weighted"``.
        drift: Whether each neuron has a slow baseline of its own, with bleaching: ``"auto"``, ``True`` or
            ``False``.
        artefacts: How many signals are added to the traces of many neurons, as motion and neuropil are:
            ``"auto"``, a count or ``False``.
        hidden_inputs: How many unrecorded signals drive the neurons: ``"auto"``, a count or ``False``.
        stimulation: Which neurons got how much light or current: an array laid out as the activity, whose row
            ``t`` shows in frame ``t + 1``, or in frame ``t`` if the data say so; ``Stimulate`` objects; or a table
            of events, as ``read`` takes it. Several trials or sessions take a list with an entry for each.
        light_artefact: Take the frames during any stimulation, and the one after it, as missing.
        rank: Of the recurrent weights: a count, or ``"full"``. A low rank describes what the population does, and
            only the full one can say which neuron drives which.
        gating: Whether the inputs also scale the connections, as a velocity does: ``"auto"``, ``True`` or
            ``False``. It needs a low rank.
        conditions: A label for each trial. Splits and nulls respect them, and each gets a starting state.
        behaviour: What the animal did, laid out as the activity. It is decoded from the rates, and drives nothing.
        trainer_options: For every ``Trainer``. Unless ``accelerator`` is ``"cpu"`` or ``"gpu"``, or devices are
            given, a large recording is fitted on a CUDA GPU if there is one. The model is returned where the
            activity lies, which for arrays and files is the CPU.
    """
    began, given = time.perf_counter(), locals()
    job = Job(**{field.name: given[field.name] for field in fields(Job)})
    trials = as_trials(activity, inputs, stimulation=stimulation).labelled(conditions, behaviour).frozen()
    limit_threads(trials.n_neurons, trials.n_frames)
    job.check(trials.n_neurons)
    trials = job.admit(trials)
    work = partial(_fitted, job, trials, validation, list(callbacks), log_dir)
    model = placed(work, trials, trainer_options).to(home_of(trials))
    model.metrics["seconds"] = time.perf_counter() - began
    if not is_first_rank() and job.is_distributed:
        return model
    if verbose and trials.recording and trials.recording.sessions:
        print(sessions.matching_in_words(trials.recording))
    if verbose:
        print(summary.in_words(model.metrics))
    for caution in model.metrics["warnings"]:
        warn(caution)
    return model


def _fitted(
    job: Job, trials: Trials, validation: float, callbacks: list[L.Callback], log_dir: Any, placement: Placement
) -> CORNN:
    """The model with its metrics, on the CPU."""
    job.trainer_options = placement.options
    trials = trials.on(placement.device)
    if job.may_have_low_rank:
        low_rank.check_memory(trials, 1 if isinstance(job.rank, str) else job.rank)
    else:
        job.check_memory(trials)
    trials, findings = checked(trials) if job.screen else (trials.trimmed(), [])
    if trials.n_pairs() < _FEWEST_PAIRS:
        raise InputError(
            f"Too few frames: there are {trials.n_pairs()} steps from one frame to the next, and a fit needs "
            f"{_FEWEST_PAIRS} or more. Give a longer recording, as (time, neurons)."
        )
    with showing_progress(job.verbose and (is_first_rank() or not job.is_distributed)), as_guest():
        survey = survey_of(trials, rates_only=not job.normalize)
        training, held_out = (part and part.frozen() for part in trials.split(validation))
        assert training is not None
        scorer = Scorer(training, held_out or training)
        choice = selection.choose(job, scorer)
        judged, shown = _judged(choice.model if held_out else None, job, scorer, trials)
        model, choice = job.build(trials, choice.arguments, choice.model), choice._replace(model=None)
        del scorer, training, held_out  # the final fit may need their memory
        if recording := trials.recording:
            model.neuron_ids, model.regions = list(recording.neuron_ids), recording.regions
        model.held_out_traces = shown
        history = job.train(model, trials, "Fitting", job.max_iter, callbacks, log_dir)
    metrics = {
        **summary.describe_fit(model, job, history, choice),
        "data": summary.describe_data(model, survey, findings),
        "settings": job.settings() | {"validation": validation},
        **judged,
        "reproduction": summary.describe_reproduction(model, trials, job.reproduce, judged["reproduction"]),
    }
    metrics["weights"] = summary.LOW_RANK if model.rank else describe_weights(model, trials, only_if_cheap=True)
    metrics["device"] = placement.name
    model.metrics = summary.plain(
        metrics
        | {
            "warnings": sessions.cautions(trials.recording)
            + summary.absence_cautions(model)
            + summary.light_cautions(model, trials)
            + messages(findings)
            + choice.cautions
            + summary.cautions(metrics)
        }
    )
    if placement.name != "cpu":
        model.leave_device()
    return model


def _judged(model: CORNN | None, job: Job, scorer: Scorer, trials: Trials) -> tuple[dict[str, Any], Any]:
    """The sections of the metrics that the winning trial fit earns on held-out frames, and its traces there."""
    if model is None:
        return dict.fromkeys(("held_out", "dynamics", "behaviour", "reproduction")), None
    scores, reproduced = verdict(model, scorer, trials, job.horizon, job.seed), dict[str, Any]()
    if trials.labels:
        fit_conditions(model, scorer.training)
        reproduced["averages"] = averages_reproduced(model, scorer.held_out)
    if job.reproduce:
        reproduced["held_out_variance_reproduced"] = variance_reproduced(model, scorer.held_out)
    return {
        "held_out": scores,
        "dynamics": dynamics_scores(model, scorer, scores["horizon"], job.seed),
        "behaviour": decoding(model, scorer),
        "reproduction": reproduced,
    }, traces(model, scorer.held_out, scores["horizon"])

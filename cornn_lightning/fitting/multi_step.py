"""Models for noisy recordings: a causal filter, and training pairs a whole horizon apart."""

import torch

from cornn_lightning.fitting import coupling, own_history
from cornn_lightning.fitting.job import Job
from cornn_lightning.fitting.own_history import LARGEST_PERSISTENCE, SMALLEST_PERSISTENCE
from cornn_lightning.fitting.survey import Survey
from cornn_lightning.module import CORNN

_TOLERANCE = 3e-3  # far below the uncertainty of weights from noisy data


def models(job: Job, survey: Survey, stride: int, forms: list[str]) -> list[CORNN]:
    """An untrained model for each form of the dynamics, with filter, alpha and l2 from the survey's trials."""
    trials, n_pairs = survey.trials, survey.trials.n_pairs(stride)
    normalization = "standard" if job.normalize else "none"
    fixed = {"stride": stride, "loss": "l2", "tol": _TOLERANCE if job.tol is None else job.tol}
    draft = job.build(
        survey, normalization, alpha=0.1 if job.learns_alpha else job.alpha, dynamics="rate", **fixed
    )
    observation = draft.observation

    kept = own_history.fit_filter(job, observation, trials, stride)
    if job.learns_alpha:
        draft.network.alpha.copy_(1 - kept ** (1 / stride))
    given_l2 = None if isinstance(job.l2, str) else job.l2
    l2, feedback = coupling.choose(
        draft, job.chunks("Choosing l2", trials, observation.lookback, stride), n_pairs, given_l2
    )

    # Without self-connections, a neuron's effect on itself belongs to its leak.
    feedback = torch.zeros_like(feedback) if job.self_connections else feedback
    if job.learns_alpha:
        kept = (kept + feedback).clamp(SMALLEST_PERSISTENCE, LARGEST_PERSISTENCE)
    else:
        kept = 1 - draft.network.leak_over(stride)
    observation.own_decay.copy_((kept - feedback).clamp(0, 1) ** (1 / stride))
    alpha = 1 - kept ** (1 / stride) if job.learns_alpha else job.alpha

    built = [job.build(survey, normalization, alpha=alpha, dynamics=form, l2=l2, **fixed) for form in forms]
    for model in built:
        model.observation.load_state_dict(observation.state_dict())
    return built

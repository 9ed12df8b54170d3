"""A better least-squares start: targets cleaned of the spikes that ``atanh`` would amplify."""

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

_SPIKE = 0.5  # a quarter of the range of tanh, within one frame and back


def despike(target: Tensor) -> Tensor:
    """Replace isolated jumps of consecutive targets by the median of three frames.

    Outliers in conversion noise betray themselves by throwing some targets far outside [-1, 1]. Unless those
    account for the jumps, the jumps are signal (fast dynamics, input pulses, shuffled frames) and are kept.
    """
    if len(target) < 3 or max(target.amax(), -target.amin()) < 1 + _SPIKE:
        return target
    rough = target.float()
    earlier, middle, later = rough[:-2], rough[1:-1], rough[2:]
    median = middle.clamp(torch.minimum(earlier, later), torch.maximum(earlier, later))
    jumps = hardshrink(median.sub_(middle), _SPIKE)
    if jumps.count_nonzero() > 5 * hardshrink(rough, 1 + _SPIKE).count_nonzero() + 5:
        return target
    cleaned = target.clone()
    cleaned[1:-1] += jumps
    return cleaned

"""The baseline of co-smoothing: hidden neurons, regressed on the other neurons after a Gaussian blur in time."""

from collections.abc import Iterator

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from cornn_lightning.model.noise import leading_directions

_MOST_NEURONS, _COMPONENTS = 256, 64  # more neurons than that are taken by their leading components
_REACH = 4  # of the Gaussian, in deviations
_LOG_OFFSET = 0.1  # spikes in a frame
_MOST_STEPS, _TOLERANCE = 100, 1e-4  # nats for each spike


def blurred(values: Tensor, lengths: list[int], widths: tuple[float, ...]) -> Iterator[Tensor]:
    """For each width, the Gaussian-weighted mean of a neuron's samples in the same trial; NaN if none is near.

    ``values`` is ``(frames, neurons)``, with trials of these lengths end to end.
    """
    gap = round(_REACH * max(widths))
    places = torch.arange(len(values)) + gap * torch.arange(len(lengths)).repeat_interleave(torch.tensor(lengths))
    places = places.to(values.device)
    size, seen = next_fast_len(len(values) + gap * len(lengths) + gap, real=True), ~values.isnan()
    spectra = [
        torch.fft.rfft(values.new_zeros(part.shape[1], size).index_copy_(1, places, part.T))
        for part in (values.nan_to_num(), (seen[:, :1] if seen.all() else seen).to(values.dtype))
    ]
    lags = torch.arange(size).minimum(size - torch.arange(size)).to(values)
    for width in widths:
        response = torch.fft.rfft((-0.5 * (lags / width).square()).exp() * (lags <= _REACH * width)).real
        total, weight = (torch.fft.irfft(spectrum * response, size).T[places] for spectrum in spectra)
        yield total.div_(weight.where(weight > 1e-3, torch.nan))


class Regression:
    """Of some neurons on features of the others, fitted to the first ``n_training`` frames.

    It minimises ``mean(loss) + penalty |weights|² / 2``, with a free intercept. NaN targets are left out.
    """

    def __init__(self, others: Tensor, n_training: int, are_counts: bool) -> None:
        features = (others.clamp(min=0) + _LOG_OFFSET).log_() if are_counts else others
        mean = torch.nanmean if features.sum().isnan() else torch.mean  # the second is many times as fast
        features = (features - mean(features[:n_training], 0)).nan_to_num_()
        if features.shape[1] > _MOST_NEURONS:
            features = features @ leading_directions(features[:n_training], _COMPONENTS)
        # The penalty is the same on the principal axes, where the Hessian is nearly diagonal.
        variances, axes = torch.linalg.eigh((features[:n_training].T @ features[:n_training]).double())
        features = torch.nn.functional.pad(features @ axes.to(features), (0, 1), value=1)
        self.training, self.held_out = features[:n_training], features[n_training:]
        self.variances = (
            torch.cat([variances.clamp(min=0) / n_training, variances.new_ones(1)]).to(features).unsqueeze(1)
        )
        self.are_counts = are_counts

    def predict(self, targets: Tensor, penalty: float) -> Tensor:
        """The other frames of the neurons whose training frames are ``targets``. Counts have a log link.

        By conjugate gradients for all neurons at once, with a Newton step along each direction.
        """
        x, share = self.training, (targets == targets).to(targets.dtype)
        share /= share.sum(0).clamp(min=1)
        targets = targets.nan_to_num() * share
        ridge = torch.full_like(self.variances, penalty)
        ridge[-1] = 0
        level = targets.sum(0).clamp(min=1e-9) if self.are_counts else targets.new_ones(targets.shape[1])
        diagonal, weights = self.variances * level + ridge, x.new_zeros(x.shape[1], len(level))
        weights[-1] = level.log()
        linear, direction, earlier = x @ weights, torch.zeros_like(weights), torch.ones_like(weights)
        for _ in range(_MOST_STEPS):
            expected = (linear.exp() if self.are_counts else linear) * share
            gradient = x.T @ (expected - targets) + ridge * weights
            if ((gradient.square() / diagonal).sum(0) <= _TOLERANCE * level).all():
                break
            kept = (gradient * (gradient - earlier) / diagonal).sum(0) / (earlier.square() / diagonal).sum(0)
            direction, earlier = kept.nan_to_num(0, 0).clamp(min=0) * direction - gradient / diagonal, gradient
            change = x @ direction
            curvature = (change.square() * (expected if self.are_counts else share)).sum(0)
            step = -(gradient * direction).sum(0) / (curvature + (ridge * direction.square()).sum(0) + 1e-30)
            if self.are_counts:  # the exponential is near its parabola for only so far
                step /= ((step * change).amax(0) / 2).clamp(min=1)
            weights, linear = weights + step * direction, linear.addcmul_(change, step)
        return (self.held_out @ weights).exp() if self.are_counts else self.held_out @ weights

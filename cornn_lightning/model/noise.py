"""The noise that drives the network."""

import torch
from torch import Tensor, nn

NOISE_SAMPLES = 2**19
"""How many values of a recording are enough to fit the noise."""
_MOST_SHARED, _MOST_LOADINGS = 128, 2**15


class DrivingNoise(nn.Module):
    """White in time, added to the leaking variable, with covariance ``shared shared^T + diag(private^2)``.

    It is empty until it has been fitted.
    """

    private: Tensor
    shared: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("private", torch.zeros(0))
        self.register_buffer("shared", torch.zeros(0, 0))

    @property
    def covariance(self) -> Tensor:
        """Per frame, in the network's units."""
        return torch.diag(self.private.square()).addmm_(self.shared, self.shared.T)

    def fit(self, predicted: Tensor, reached: Tensor, *, keeps_spread: bool) -> None:
        """Fit to ``(steps, neurons)`` of the leaking variable. The leading directions get a full covariance.

        Args:
            predicted: Where the network takes each state.
            reached: Where the recording went.
            keeps_spread: Take the covariance that, added to that of ``predicted``, gives that of ``reached``.
                Unlike that of their difference, it holds for states that are noisy or smoothed.
        """
        error = (reached - predicted).nan_to_num_()
        error -= error.mean(0)
        partner = error + 2 * (predicted - predicted.mean(0)) if keeps_spread else error
        basis = leading_directions(partner, min(max(_MOST_LOADINGS // error.shape[1], 16), _MOST_SHARED))
        products = ((error @ basis).T @ (partner @ basis)).double() / len(error)
        values, vectors = torch.linalg.eigh((products + products.T) / 2)
        shared = basis @ (vectors * values.clamp(min=0).sqrt()).to(basis.dtype)
        private = ((error * partner).mean(0) - shared.square().sum(1)).clamp(min=0).sqrt()
        self.shared, self.private = shared.to(self.shared), private.to(self.private)

    def draw(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """``(*shape, neurons)``, the same on every device."""
        draws = (torch.randn(*shape, size, generator=generator) for size in self.shared.shape)
        private, shared = (draw.to(self.private) for draw in draws)
        return private * self.private + shared @ self.shared.T


def leading_directions(samples: Tensor, count: int) -> Tensor:
    """An orthonormal basis, by two rounds of subspace iteration from evenly spread samples."""
    count = min(count, *samples.shape)
    basis = samples[torch.arange(count) * len(samples) // count].T
    for _ in range(2):
        basis = torch.linalg.qr(samples.T @ (samples @ basis)).Q
    return basis

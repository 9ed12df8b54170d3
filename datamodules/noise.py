"""The paper's kinds of noise."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from cornn_lightning.errors import InputError
from cornn_lightning.optim.settings import check_choice, non_negative

NOISE_KINDS = ("gaussian", "poisson", "correlated")


def check_noise(name: str, level: float, kind: str) -> None:
    """Refuse a level or a kind that :func:`draw_noise` cannot use."""
    check_choice(f"{name}_kind", kind, NOISE_KINDS)
    if non_negative(name, level) > 100:
        raise InputError(f"{name} is a standard deviation or a Poisson mean, of order 1 at most; got {level}.")


def draw_noise(
    rng: np.random.Generator, shape: tuple[int, int, int], level: float, kind: str
) -> NDArray[np.float64]:
    """Noise of shape ``(trials, steps, neurons)``.

    ``level`` is the standard deviation, or for ``"poisson"`` the mean, which is not subtracted.
    ``"correlated"`` is Gaussian noise smoothed over 3 frames and 5 neurons, as in Fig. S11.
    """
    if kind == "poisson":
        return rng.poisson(level, shape).astype(np.float64)
    noise = rng.standard_normal(shape)
    if kind == "correlated":
        noise = gaussian_filter(noise, sigma=(0, 3.0, 5.0), mode="wrap")
        noise /= np.sqrt(np.mean(noise**2))
    noise *= level
    return noise

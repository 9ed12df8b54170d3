import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from cornn_lightning.model.inference import chain

SIZE = 3
LENGTHS = [(1,), (2,), (3,), (8,), (13,), (22,), (5, 1, 8, 2), (1, 1, 1)]
every_layout = pytest.mark.parametrize("lengths", LENGTHS, ids=str)


class System:
    """``z_t = A_t z_{t-1} + b_t + noise``, seen as ``y_t = C_t z_t + white noise``. A trial starts with A = 0."""

    def __init__(self, lengths):
        rng, n = np.random.default_rng(0), sum(lengths)
        self.steps = 0.6 * rng.normal(size=(n, SIZE, SIZE))
        self.steps[np.cumsum([0, *lengths[:-1]])] = 0
        roots = rng.normal(size=(n, SIZE, 2 * SIZE))
        self.noises, self.pushes = roots @ roots.swapaxes(1, 2) / SIZE, rng.normal(size=(n, SIZE, 1))
        self.sensors, self.samples = rng.normal(size=(n, 2, SIZE)), rng.normal(size=(n, 2, 1))

    def links(self):
        step, noise, push, sensor, sample = map(
            torch.from_numpy, (self.steps, self.noises, self.pushes, self.sensors, self.samples)
        )
        precision = noise.inverse()
        return chain.Links(
            before=step.mT @ precision @ step,
            cross=-precision @ step,
            now=precision + sensor.mT @ sensor,
            pull_before=-step.mT @ precision @ push,
            pull=precision @ push + sensor.mT @ sample,
        )

    def dense_posterior(self):
        """The joint Gaussian of all states, conditioned on all samples."""
        size, sensor = self.pushes.size, block_diag(*self.sensors)
        response = np.linalg.inv(np.eye(size) - block_diag(*self.steps) @ np.eye(size, k=-SIZE))
        mean, covariance = response @ self.pushes.ravel(), response @ block_diag(*self.noises) @ response.T
        gain = covariance @ sensor.T @ np.linalg.inv(sensor @ covariance @ sensor.T + np.eye(len(sensor)))
        return mean + gain @ (self.samples.ravel() - sensor @ mean), covariance - gain @ sensor @ covariance

    def kalman_filter(self):
        mean, covariance = np.zeros((SIZE, 1)), np.zeros((SIZE, SIZE))
        frames = zip(self.steps, self.noises, self.pushes, self.sensors, self.samples, strict=True)
        for step, noise, push, sensor, sample in frames:
            mean, covariance = step @ mean + push, step @ covariance @ step.T + noise
            gain = covariance @ sensor.T @ np.linalg.inv(sensor @ covariance @ sensor.T + np.eye(2))
            mean, covariance = mean + gain @ (sample - sensor @ mean), covariance - gain @ sensor @ covariance
            yield mean[:, 0], covariance


@every_layout
def test_smoothing_gives_the_blocks_and_the_entropy_of_the_dense_gaussian(lengths):
    system, n = System(lengths), sum(lengths)
    found, (mean, covariance) = chain.smoothed(system.links()), system.dense_posterior()
    blocks, frames = covariance.reshape(n, SIZE, n, SIZE), np.arange(n)
    np.testing.assert_allclose(found.mean, mean.reshape(n, SIZE), atol=1e-8)
    np.testing.assert_allclose(found.covariance, blocks[frames, :, frames], atol=1e-8)
    np.testing.assert_allclose(found.lagged[1:], blocks[frames[1:], :, frames[:-1]], atol=1e-8)
    assert not found.lagged[0].any()
    assert found.entropy == pytest.approx(multivariate_normal(mean, covariance).entropy())


@every_layout
def test_filtering_is_a_kalman_filter(lengths):
    system = System(lengths)
    found, (means, covariances) = chain.filtered(system.links()), zip(*system.kalman_filter(), strict=True)
    np.testing.assert_allclose(found.mean, means, atol=1e-10)
    np.testing.assert_allclose(found.covariance, covariances, atol=1e-10)


@pytest.mark.parametrize("solve", [chain.smoothed, chain.filtered])
@pytest.mark.parametrize("length", [1, 6, 7])
def test_the_links_are_left_as_they_were(solve, length):
    solve(links := System([length]).links())
    torch.testing.assert_close(links, System([length]).links(), rtol=0, atol=0)


def fading(lengths):
    """A series, and two sets of shares that broadcast with it and are 0 where a trial begins."""
    generator, n = torch.Generator().manual_seed(0), sum(lengths)
    kept = torch.rand(n, 2, 1, generator=generator, dtype=torch.float64)
    kept[np.cumsum([0, *lengths[:-1]])] = 0
    return torch.randn(n, 1, 3, generator=generator, dtype=torch.float64), kept


def by_loop(series, kept):
    sums = [0]
    for value, share in zip(series, kept, strict=True):
        sums.append(share * sums[-1] + value)
    return torch.stack(sums[1:])


@every_layout
def test_a_leaky_sum_is_that_of_a_loop(lengths):
    series, kept = fading(lengths)
    torch.testing.assert_close(chain.leaky_sum(series, kept), by_loop(*fading(lengths)))
    torch.testing.assert_close((series, kept), fading(lengths), rtol=0, atol=0)


@every_layout
def test_the_reversed_sum_is_its_transpose_and_the_two_sided_one_leaves_each_frame_out(lengths):
    series, kept = (part[:, 0] for part in fading(lengths))
    matrix = by_loop(identity := torch.eye(len(series), dtype=torch.float64), kept)
    torch.testing.assert_close(chain.reversed_leaky_sum(series, kept), matrix.T @ series)
    torch.testing.assert_close(chain.sum_on_both_sides(series, kept), (matrix + matrix.T - 2 * identity) @ series)

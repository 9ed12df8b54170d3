"""A search over one positive number, in few evaluations."""

import functools
from collections.abc import Callable


def search(cost: Callable[[float], float], guess: float, factor: float, bounds: tuple[float, float]) -> float:
    """Walk downhill by this factor, and end with a parabola through the last three points."""
    guess = min(max(guess, bounds[0] * factor), bounds[1] / factor)
    at = functools.cache(lambda step: cost(guess * factor**step))
    step, direction = 0, 1 if at(1) < at(0) else -1
    while at(step + direction) < at(step):
        step += direction
        if not bounds[0] <= guess * factor ** (step + direction) <= bounds[1]:
            return guess * factor**step
    bend = at(step - 1) - 2 * at(step) + at(step + 1)
    return guess * factor ** (step + (at(step - 1) - at(step + 1)) / (2 * bend + 1e-30))

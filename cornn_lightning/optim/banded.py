"""Many banded systems at once, on any device: cyclic reduction in ``log2(size)`` elementwise steps."""

import torch
from torch import Tensor
from torch.nn.functional import pad


class Pentadiagonal:
    """Positive matrices, factorised as block-tridiagonal ones. Blocks are held as ``(2, 2, blocks, systems)``.

    Args:
        bands: ``(3, systems, size)``: the entries ``[i, i]``, ``[i, i + 1]`` and ``[i, i + 2]``; 0 past the end.
    """

    def __init__(self, bands: Tensor) -> None:
        self.size = bands.shape[2]
        self.padding = 2 ** (self.size - 1).bit_length() - self.size
        bands = pad(bands, (0, self.padding))
        bands[0, :, self.size :] = 1
        main, first, second = (_in_pairs(band) for band in bands)
        diagonal = torch.stack([main[0], first[0], first[0], main[1]]).unflatten(0, (2, 2))
        upper = torch.stack([second[0], torch.zeros_like(second[0]), first[1], second[1]]).unflatten(0, (2, 2))
        self.levels = []
        while diagonal.shape[2] > 1:  # every other block is eliminated
            own, into, onward = _inverse(diagonal[:, :, 1::2]), upper[:, :, ::2], upper[:, :, 1::2]
            from_before, from_after = _times(own, into.transpose(0, 1)), _times(own, onward)
            passed_on = _times(onward.transpose(0, 1), from_after).roll(1, 2)
            diagonal = diagonal[:, :, ::2] - _times(into, from_before) - passed_on
            upper = _times(into, from_after).neg_()
            self.levels.append((own, from_before, from_after))
        self.last = _inverse(diagonal)

    def solve(self, right: Tensor) -> Tensor:
        """For a right-hand side of ``(systems, size)``."""
        values, eliminated = _in_pairs(pad(right, (0, self.padding))).unsqueeze(1), []
        for own, from_before, from_after in self.levels:
            even, odd = values[:, :, ::2], values[:, :, 1::2]
            eliminated.append(_times(own, odd))
            values = even - _times(from_before.transpose(0, 1), odd)
            values -= _times(from_after.transpose(0, 1), odd).roll(1, 2)
        values = _times(self.last, values)
        for _, from_before, from_after in reversed(self.levels):
            odd = eliminated.pop() - _times(from_before, values) - _times(from_after, values.roll(-1, 2))
            values = torch.stack([values, odd], 3).flatten(2, 3)
        return values[:, 0].permute(2, 1, 0).flatten(1)[:, : self.size]


def _in_pairs(values: Tensor) -> Tensor:
    """From ``(systems, size)`` to ``(2, blocks, systems)``."""
    return values.unflatten(1, (-1, 2)).permute(2, 1, 0).contiguous()


def _times(blocks: Tensor, other: Tensor) -> Tensor:
    """Batched products of matrices this small are many times slower."""
    return (blocks[:, :1] * other[:1]).addcmul_(blocks[:, 1:], other[1:])


def _inverse(blocks: Tensor) -> Tensor:
    """Of symmetric blocks."""
    (first, between), (_, second) = blocks
    return torch.stack([second, -between, -between, first]).unflatten(0, (2, 2)) / (first * second - between**2)

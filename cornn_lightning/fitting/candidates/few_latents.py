"""Spike counts that two latents explain as well as four do, so that full rank need not be tried."""

from typing import Any

from cornn_lightning.fitting.candidate import Attempt
from cornn_lightning.fitting.candidates.low_rank import FIRST_RANK, LowRank


class FewLatents(LowRank):
    """If rank 1 does as well too, the latents may just have missed a weakly coupled network."""

    order = 25

    def variants(self) -> list[dict[str, Any]]:
        ladder = [variant for variant in super().variants() if variant["rank"] <= FIRST_RANK]
        return ladder if self.scorer.spike_size is not None and len(ladder) > 2 else []

    def try_out(self) -> list[Attempt]:
        best = self.descend(self.first())
        return [best._replace(is_decisive=True)] if 1 < best.arguments["rank"] < FIRST_RANK else []


CANDIDATE = FewLatents

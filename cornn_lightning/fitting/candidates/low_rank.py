"""A low-rank network behind noise. Its rank is doubled for as long as that forecasts better."""

from typing import Any

from cornn_lightning.fitting.candidate import Attempt, Candidate


class LowRank(Candidate):
    order = 25
    has_full_rank = False

    def variants(self) -> list[dict[str, Any]]:
        job = self.job
        shared = {"measurement": job.noise_kind(self.survey), "indicator_decay": job.indicator_decay}
        return [] if job.rank == "auto" else [shared | {"rank": job.rank}]

    def try_out(self) -> list[Attempt]:
        return self.attempts()


CANDIDATE = LowRank

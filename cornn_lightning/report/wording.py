"""The report's words, which are also the terminal's."""

from cornn_lightning.evaluation.answers import LOW_RANK_WEIGHTS, Verdict, counted, in_unit, judge, p_in_words

__all__ = ["LOW_RANK_WEIGHTS", "Verdict", "counted", "in_unit", "judge", "p_in_words"]

"""The report's words, which are also the terminal's."""

from cornn_lightning.evaluation.answers import Verdict, counted, judge, p_in_words

__all__ = ["Verdict", "counted", "judge", "p_in_words"]

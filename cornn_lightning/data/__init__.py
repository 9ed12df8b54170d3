"""Recordings, trials and chunks of time, and the checks at the door.

Nothing is imported here, because the readers use ``recording`` and must not load torch.
"""

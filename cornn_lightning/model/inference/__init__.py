"""The posterior of a low-rank network's latent state, for all frames at once."""

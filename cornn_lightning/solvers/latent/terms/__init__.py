"""The summands of the joint objective, each a negative log-density in a file with its equation."""

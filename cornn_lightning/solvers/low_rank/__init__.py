"""The fit of a low-rank network: inference and regressions in turn, on one evidence lower bound."""

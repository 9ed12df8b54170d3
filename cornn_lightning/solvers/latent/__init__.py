"""The estimator for measurement noise: the rates are unknowns, fitted together with the weights."""

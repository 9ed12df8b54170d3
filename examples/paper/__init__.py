"""The experiments of Dinc et al. (2023). Run ``python -m examples.paper --help`` from the repository's root."""

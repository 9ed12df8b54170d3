"""Cross-validated linear regressions of a recording, which both the solvers and the evaluation build on."""

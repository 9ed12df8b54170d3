"""Every figure of docs/benchmarks.md. Run ``python -m benchmarks`` in the checkout, on an idle machine."""

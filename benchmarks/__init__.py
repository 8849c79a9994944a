"""Measurements. Run each with `python -m benchmarks.<name>`; docs/benchmarks.md has the results."""

"""Benchmarks and experiments. Run them from the top of the checkout, as `python -m perf.NAME`."""

from pathlib import Path

RESULTS = Path(__file__).parent / "results"

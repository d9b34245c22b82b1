"""Everything to measure on a real card, in one command: `python -m benchmarks.gpu --out DIR`."""

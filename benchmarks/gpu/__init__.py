"""Everything to measure on a real GPU, in one command: `python -m benchmarks.gpu --out DIR`."""

"""Benchmarks of wdeim beside its peers. Run `python -m gpu_benchmarks --help`."""

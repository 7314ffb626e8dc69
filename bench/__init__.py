"""Benchmarks. `python -m bench` times jaxcr beside its peers, and `bench.accuracy` judges its results."""

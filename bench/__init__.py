"""Benchmarks. `python -m bench` times jaxcr beside its peers; `python -m bench.coverage` judges its intervals."""

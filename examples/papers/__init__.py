"""One script a paper. Run one from the repository's root: python -m examples.papers.rettiganti [--quick]"""

"""The likelihood of failures in windows, by a quadrature that Python drives. It compiles far sooner than the usual one.

A failure in a window is a failure at some time in it. So its chance is a weighted sum, over the nodes of a quadrature,
of the likelihood of an exact failure at each node. Only that likelihood is compiled, in `groups.py`. `chances.py`
chooses the nodes, and `likelihood.py` adds up the windows and the other rows.
"""

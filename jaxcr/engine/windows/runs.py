"""Flat lists in which each owner's members are adjacent, such as the windows of a lane or the panels of a window."""

import numpy as np

from jaxcr.core.numerics.arrays import Indices


def owners(counts: np.ndarray) -> Indices:
    """The owner of each member, if the owners have so many members each."""
    return np.repeat(np.arange(len(counts)), counts)


def ranks(owner: Indices) -> Indices:
    """Each member's place among those of its owner: 0, 1, and so on."""
    return np.arange(len(owner)) - np.searchsorted(owner, owner)


def firsts(owner: Indices) -> Indices:
    """Where each owner's members begin."""
    return np.flatnonzero(np.diff(owner, prepend=-1))

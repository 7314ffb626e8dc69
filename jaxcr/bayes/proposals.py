"""Metropolis proposals for one sample's particles. Those are standardised, and held as particles by coordinates."""

from typing import NamedTuple

import numpy as np

DEGREES = 5  # of freedom, of every Student law


class Trial(NamedTuple):
    """A proposal for each particle."""

    z: np.ndarray
    log_odds: np.ndarray  # of proposing the way back, against the way there
    mark: np.ndarray  # a uniform number; the proposal is accepted if its Metropolis ratio is larger


def log_student(z: np.ndarray) -> np.ndarray:
    """The log density of the standard Student law, up to a constant."""
    return -(DEGREES + z.shape[-1]) / 2 * np.log1p(np.einsum("...k,...k->...", z, z) / DEGREES)


def along_differences(z: np.ndarray, random: np.random.Generator) -> Trial:
    """A step along the difference between two other particles (ter Braak, 2006). It suits a few parameters."""
    count, size = z.shape
    first, second = random.integers(count, size=(2, count))
    spread, mark = random.random((2, count))
    length = 2.38 / np.sqrt(2 * size) * (0.2 + spread[:, None])  # short steps follow a curved ridge
    return Trial(z + length * (z[first] - z[second]), np.zeros(count), mark)


def blended(z: np.ndarray, random: np.random.Generator, freshness: float) -> Trial:
    """A blend of each particle with a fresh draw from a Student law that is fitted to them all.

    The blend leaves that law as it is. So where the posterior is close to it, long steps are accepted however many
    parameters there are. `freshness` is about the weight of the fresh draw.
    """
    count, size = z.shape
    mean = z.mean(axis=0)
    # A large covariance is poorly estimated, so it is shrunk towards the identity: that is the fit's own.
    trust = count / (count + size**2)
    root = np.linalg.cholesky(trust * np.cov(z.T) + (1 - trust) * np.eye(size))
    old = (z - mean) @ np.linalg.inv(root).T
    # A Student law is a mixture of normal ones. Draw each particle's scale, and blend within that normal law.
    scale = np.sqrt((DEGREES + np.sum(old**2, axis=1)) / random.chisquare(DEGREES + size, count))
    weight = np.minimum(freshness * random.uniform(0.3, 1.5, (count, 1)), 1.0)
    new = np.sqrt(1 - weight**2) * old + weight * scale[:, None] * random.normal(size=z.shape)
    return Trial(mean + new @ root.T, log_student(old) - log_student(new), random.random(size=(count,)))

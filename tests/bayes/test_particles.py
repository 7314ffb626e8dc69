"""The particle sampler on many parameters, against posteriors that are known exactly."""

import numpy as np
import pytest
from scipy import stats

from jaxcr.bayes import particles
from jaxcr.runtime.seeds import stream

CENSORED = 3.0  # the log of the number of units for each failure


def weibull_causes(failures):
    """Causes whose failures come long before their scales, in units that are all censored at time 1.

    The coordinates are the log shapes and then the log scales. Under a flat prior, each shape and each cumulative
    hazard at time 1 have independent gamma laws. Gives the draws, and their chances under those laws.
    """
    count = len(failures)

    def shape_and_log_hazard(x):
        shape = np.exp(x[..., :count])
        return shape, CENSORED - shape * x[..., count:]

    def log_density(x, _):
        shape, log_hazard = shape_and_log_hazard(x)
        return np.sum(failures * (np.log(shape) - shape + log_hazard - np.exp(log_hazard)), axis=-1)

    covariance = np.kron([[1, -CENSORED], [-CENSORED, 1 + CENSORED**2]], np.diag(1 / failures))
    with np.errstate(all="ignore"):
        found = particles.sample_one(
            log_density, np.repeat([0, CENSORED], count), covariance, stream(0), particles.Moves()
        )
    shape, log_hazard = shape_and_log_hazard(found.x)
    chances = [
        stats.gamma.cdf(failures * shape, failures - 1),
        stats.gamma.cdf(failures * np.exp(log_hazard), failures),
    ]
    return found, np.hstack(chances)


@pytest.mark.parametrize("causes", [4, 5, pytest.param(30, marks=pytest.mark.ci)])
def test_the_particles_fill_the_posterior_in_every_direction(causes, monkeypatch):
    blends, blended = [], particles.blended
    monkeypatch.setattr(particles, "blended", lambda *given: blends.append(1) or blended(*given))
    found, chances = weibull_causes(np.linspace(10, 100, causes).round())
    assert bool(blends) == (2 * causes >= particles.MANY_PARAMETERS) == (causes > 4)
    assert not found.doubtful
    assert np.mean(np.abs(chances - 0.5) > 0.475) == pytest.approx(0.05, abs=0.01)
    # The variances in all directions lie within the range that 500 independent draws would give.
    variances, margin = np.linalg.eigvalsh(np.cov(stats.norm.ppf(chances).T)), np.sqrt(2 * causes / 500)
    assert (1 - margin) ** 2 < variances.min() < variances.max() < (1 + margin) ** 2


@pytest.mark.parametrize("failures", [[1.0] + [30.0] * 9, [2.0] * 20], ids=["improper", "heavy tails"])
@pytest.mark.ci
def test_particles_that_cannot_fill_the_posterior_are_doubtful(failures):
    assert weibull_causes(np.array(failures))[0].doubtful

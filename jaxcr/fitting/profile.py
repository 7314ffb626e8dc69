"""The profile likelihood of any target: its height, and the values at which its signed root crosses a level."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcr.core.errors import Status
from jaxcr.core.numerics.arrays import Flag, Indices, Scalar, Vector, choose, dot, iterate, times
from jaxcr.core.numerics.expansion import Expansion
from jaxcr.core.solver.constrained import maximise_on_surface
from jaxcr.core.solver.newton import Optimum
from jaxcr.core.solver.solution import Solution
from jaxcr.core.target import Target
from jaxcr.fitting.likelihoods import Likelihoods
from jaxcr.fitting.measuring import Measurer
from jaxcr.runtime.programs import Chosen

_MOST_TRIES = 100
_HEIGHT_TOLERANCE = 1e-10
_ROOT_TOLERANCE = 1e-5  # the Newton step taken last squares this error
_PARABOLIC = 1e-4  # so near its top, the profile is its parabola
_LEAST_STRIDE = 1e-9  # in standard errors
_OVERFLOW = 750.0  # on a log scale, further than this from the estimate is beyond any float
ABOVE_THE_TOP = 1e-4  # a likelihood ratio more negative than this shows that the top was not the top


@dataclass(frozen=True)
class Profile:
    """One target's profile in each of a batch of samples."""

    likelihoods: Likelihoods
    measurer: Measurer  # of order 2
    target: Target

    def surface(self, x: Vector, samples: Indices) -> Expansion:
        return self.measurer.expand(self.target, Chosen(self.likelihoods.samples.coordinates, samples), x)

    def highest(self, samples: Indices, values: np.ndarray, starts: Vector, tolerance: float) -> Optimum:
        """For each of `samples`, the supremum of the log-likelihood where the target has its one of `values`."""

        def loglik(x: Vector, lanes: Indices) -> Expansion:
            return self.likelihoods.expand(x, samples[lanes])

        def gap(x: Vector, lanes: Indices) -> Expansion:
            local = self.surface(x, samples[lanes])
            return local._replace(value=local.value - values[lanes])

        return maximise_on_surface(loglik, gap, starts, self.likelihoods.failures[samples], tolerance)

    def along(self, values: np.ndarray, x: Vector) -> np.ndarray:
        """The first sample's profile log-likelihood along `values`, which lead away from its estimate `x`."""
        heights = np.full(len(values), np.nan)
        for index in range(len(values)):
            optimum = self.highest(np.zeros(1, int), values[[index]], x[None], 10 * _HEIGHT_TOLERANCE)
            if optimum.status[0] == Status.CONVERGED:
                heights[index], x = optimum.value[0], optimum.x[0]
        return heights

    def limits(self, samples: Indices, fits: Solution, roots: np.ndarray) -> np.ndarray:
        """The target's value at which each signed root equals its one of `roots`; positive roots lie below.

        It is infinite if the likelihood never falls that far, and NaN if the profile cannot be followed.
        """
        top = self.surface(fits.x, samples)
        direction = times(fits.covariance, top.gradient)
        error = np.sqrt(dot(top.gradient, direction))
        unit, wanted = -np.sign(roots) * error, np.abs(roots)

        def advance(state: _Bracket, lanes: Indices) -> _Bracket:
            start = state.x + (state.trial - state.inside)[:, None] * state.heading
            values = top.value[lanes] + state.trial * unit[lanes]
            optimum = self.highest(samples[lanes], values, start, _HEIGHT_TOLERANCE)
            root = _root_size(fits.loglik[lanes], optimum)
            probe = _Probe(optimum.x, root, slope=-unit[lanes] * optimum.extra / root)
            return _narrow(state, probe, wanted[lanes], error[lanes])

        worth_searching = (error > 0) & (wanted > _PARABOLIC) & np.isfinite(top.value)
        first = _Bracket(
            trial=wanted,
            inside=np.zeros_like(wanted),
            outside=np.full_like(wanted, np.inf),
            stride=np.full_like(wanted, 2.0),
            x=fits.x,
            heading=direction * (unit / error**2)[:, None],
            found=wanted,
            done=~(worth_searching & (fits.status == Status.CONVERGED)),
            taken=np.zeros(len(wanted), int),
        )
        end = iterate(lambda state: ~state.done & (state.taken < _MOST_TRIES), advance, first, np.arange(len(wanted)))
        return np.where(fits.status == Status.CONVERGED, top.value + end.found * unit, np.nan)


class _Bracket(NamedTuple):
    """The search for one limit. All distances are in standard errors from the estimate."""

    trial: Scalar
    inside: Scalar
    outside: Scalar
    stride: Scalar  # the furthest beyond `inside` that the next trial may go
    x: Vector  # the constrained maximum at `inside`
    heading: Vector  # its rate of change
    found: Scalar
    done: Flag
    taken: Scalar


class _Probe(NamedTuple):
    """What the constrained maximum at a trial distance showed."""

    x: Vector
    root: Scalar  # NaN if it was not found
    slope: Scalar  # of the root, by distance


def _root_size(top: Scalar, optimum: Optimum) -> Scalar:
    """The root of the likelihood ratio. NaN if the search failed, or found the top not to be the top."""
    ratio = 2 * (top - optimum.value)
    sound = (optimum.status == Status.CONVERGED) & (ratio > -ABOVE_THE_TOP)
    return np.where(sound, np.sqrt(np.maximum(ratio, 0.0)), np.nan)


def _narrow(state: _Bracket, probe: _Probe, wanted: Scalar, error: Scalar) -> _Bracket:
    """Newton's method inside a bracket, with a stride that grows while the profile can be followed."""
    advanced = state.trial - state.inside
    within, lost = probe.root < wanted, np.isnan(probe.root)
    inside = np.where(within, state.trial, state.inside)
    outside = np.where(probe.root >= wanted, state.trial, state.outside)
    stride = np.where(lost, advanced / 4, np.where(within, 2 * state.stride, state.stride))
    newton = state.trial + (wanted - probe.root) / probe.slope
    useful = (newton > inside) & (newton < outside)

    arrived = (np.abs(probe.root - wanted) < _ROOT_TOLERANCE) & (probe.slope > 0)
    closed = outside - inside < _LEAST_STRIDE * (1 + inside)
    endless = within & (outside == np.inf) & _never_falls(state.trial, probe, wanted, error)
    found = np.select([arrived, endless, closed], [newton, np.inf, inside], np.nan)
    kept_heading = choose(lost, state.heading / 2, state.heading)
    return _Bracket(
        trial=np.minimum(np.where(useful, newton, (inside + outside) / 2), inside + stride),
        inside=inside,
        outside=outside,
        stride=stride,
        x=choose(within, probe.x, state.x),
        heading=choose(within, (probe.x - state.x) / advanced[:, None], kept_heading),
        found=found,
        done=~np.isnan(found) | (stride < _LEAST_STRIDE),
        taken=state.taken + 1,
    )


def _never_falls(distance: Scalar, probe: _Probe, wanted: Scalar, error: Scalar) -> Flag:
    """Whether the profile has levelled off short of the wanted root, or stays short beyond the range of a float."""
    level = (distance > 3) & (np.abs(probe.slope) * distance < 1e-4 * (wanted - probe.root))
    return level | ((distance * error > _OVERFLOW) & (distance > 1e4))

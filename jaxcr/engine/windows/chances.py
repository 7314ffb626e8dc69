"""The chance of each window. If it rules out some cause, panels are halved until they meet the tolerance.

The panels, the bound on their error and the tolerance are those of the compiled rule, in `core/likelihood/windows.py`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxcr.core.likelihood.ends import UNSEEN
from jaxcr.core.likelihood.rows import Rows, Window
from jaxcr.core.likelihood.windows import CERTAIN, AllCauses
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Flag, Indices, Scalar, choose, join, outer, pick
from jaxcr.core.numerics.elementary import Time
from jaxcr.core.numerics.expansion import Expansion
from jaxcr.core.numerics.panels import NEGLIGIBLE, ORDER, Survey, log_tolerance, mass_and_error
from jaxcr.core.numerics.quadrature import Stretch
from jaxcr.engine.windows import groups, runs
from jaxcr.engine.windows.groups import GROUP, Groups, Points

_HALVINGS = 4  # each is a call from Python, so a window that needs more is better left to the compiled rule


class _Cuts(NamedTuple):
    """Panels as ranges of u, as in `Stretch`. Those of one window are adjacent, and in order of time."""

    window: Indices
    left: Scalar
    right: Scalar


class _Surveyed(NamedTuple):
    """Panels that have been evaluated."""

    cuts: _Cuts
    log_mass: Scalar
    log_error_bound: Scalar
    integral: Expansion  # divided by some constant
    before: Scalar  # the candidates' cumulative hazard at the left end
    closing: Scalar  # -log S at the right end


def log_any_failure(model: Model, points: Points, lanes: Indices, rows: Rows) -> tuple[Expansion, Flag]:
    """For each row, log P(failure in its window | alive when it opens), and whether its derivatives are finite.

    That is log(1 - exp(-G)), where G is the rise in -log S. It needs no quadrature, and so is right across any kink.
    """
    window = rows.window(None)
    is_upper, is_lower = np.eye(GROUP, dtype=bool)[:2]
    lower, upper = pick((window.lower, window.upper), np.s_[:, None])
    both_ends = dataclasses.replace(
        _copies(groups.without_windows(rows).scaled(np.zeros_like), np.arange(len(lanes))),
        lower=choose(is_upper[None], upper, lower),
        at_lower=1.0 * (is_lower & window.started[:, None]) - is_upper,
    )
    gain, curves = groups.evaluate(model, points, lanes, Groups.of_data(both_ends))
    rise = curves.level[:, 0] - np.where(window.started, curves.level[:, 1], 0.0)
    slope = 1 / np.expm1(rise)
    found = Expansion(
        x=None,
        value=np.where(rise < 1, np.log(-np.expm1(-rise)), np.log1p(-np.exp(-rise))),
        gradient=slope[:, None] * gain.gradient,
        information=slope[:, None, None]
        * (gain.information + (1 + slope[:, None, None]) * outer(gain.gradient, gain.gradient)),
    )
    found = choose(rise < CERTAIN, found, jax.tree.map(np.zeros_like, found))
    return found, _is_finite(found)


def log_failure_of_candidates(model: Model, points: Points, lanes: Indices, rows: Rows) -> tuple[Expansion, Flag]:
    """For each row, log P(failure in its window from one of its candidates), and whether that meets the tolerance.

    `lanes`, in rising order, says at which of the points each row is wanted.
    """
    window = rows.window(None)
    stretch = Stretch.onto(window.span)
    weightless = groups.without_windows(rows).scaled(np.zeros_like)

    def survey(cuts: _Cuts) -> _Surveyed:
        return _survey(model, points, lanes[cuts.window], weightless, stretch, cuts)

    panels, smooth = _refined(survey, _first_cuts(stretch))
    found = _log_of_total(panels)
    return found, smooth & _is_finite(found) & _nothing_beyond(window, panels, found.value)


def _is_finite(found: Expansion) -> Flag:
    return np.isfinite(found.value + found.information.sum(axis=(1, 2)))


def _copies(rows: Rows, which: Indices) -> Rows:
    """A group for each of these rows, filled with copies of it."""
    return pick(rows, which[:, None].repeat(GROUP, axis=1))


def _first_cuts(stretch: Stretch) -> _Cuts:
    """Equal panels: one for a window that is short in log time, and seven or so for one that reaches back to 0."""
    counts = np.fmax(np.ceil(stretch.width), 1).astype(int)
    window = runs.owners(counts)
    rank = runs.ranks(window)
    return _Cuts(window, rank / counts[window], (rank + 1) / counts[window])


def _survey(model: Model, points: Points, lanes: Indices, weightless: Rows, stretch: Stretch, cuts: _Cuts) -> _Surveyed:
    """Evaluate a failure at each node, and at both ends, of each panel. `weightless` has a row for each window."""
    panels = pick(stretch, cuts.window[:, None]).panels(cuts.left, cuts.right)
    log_time = np.column_stack([panels.nodes, panels.left, panels.right])
    log_weights = np.full_like(log_time, -np.inf)
    log_weights[:, :ORDER] = panels.nodes + np.log(panels.weights)
    one = np.ones_like(log_time)
    rows = _copies(weightless, cuts.window)
    failures = dataclasses.replace(rows, lower=Time(np.exp(log_time), log_time), at_lower=one, exact=one)
    integral, curves = groups.evaluate(model, points, lanes, Groups(failures, np.ones(len(lanes), bool), log_weights))

    nodes, left, right = (pick(curves, np.s_[:, part]) for part in (slice(ORDER), -2, -1))
    all_causes = AllCauses(nodes.log_hazard, nodes.level, opening=left.level, closing=right.level)
    unseen = all_causes.log_unseen(panels, right.cumulative - left.cumulative)
    log_mass, log_error_bound = mass_and_error(panels, Survey(panels.nodes + nodes.term, unseen))
    return _Surveyed(cuts, log_mass, log_error_bound, integral, left.cumulative, right.level)


def _refined(survey: Callable[[_Cuts], _Surveyed], cuts: _Cuts) -> tuple[_Surveyed, Flag]:
    """Halve the panels whose error bound is too large, a few times over. Also says which windows have none left."""
    panels = survey(cuts)
    for _ in range(_HALVINGS):
        window, left, right = panels.cuts
        split = _is_rough(panels)
        if not split.any():
            break
        edges = np.column_stack([left, (left + right) / 2, right])[split]
        halves = survey(_Cuts(window[split].repeat(2), edges[:, :2].ravel(), edges[:, 1:].ravel()))
        both = join([panels, halves])
        kept = np.flatnonzero(np.append(~split, np.ones(len(halves.log_mass), bool)))
        panels = pick(both, kept[np.lexsort([both.cuts.left[kept], both.cuts.window[kept]])])
    return panels, ~np.logical_or.reduceat(_is_rough(panels), runs.firsts(panels.cuts.window))


def _is_rough(panels: _Surveyed) -> Flag:
    window = panels.cuts.window
    log_size = np.maximum.reduceat(panels.log_mass, runs.firsts(window))
    return panels.log_error_bound > log_size[window] + log_tolerance(log_size.dtype)


def _log_of_total(panels: _Surveyed) -> Expansion:
    """The log of each window's chance P. Its score is P'/P, and its information is the score's square less P''/P."""
    window, firsts = panels.cuts.window, runs.firsts(panels.cuts.window)
    log_size = np.maximum.reduceat(panels.log_mass, firsts)
    log_relative = panels.log_mass - log_size[window]
    factor = np.exp(log_relative) / panels.integral.value

    def over_the_window(parts: np.ndarray) -> np.ndarray:
        return np.add.reduceat(choose(log_relative > -NEGLIGIBLE, (factor * parts.T).T, 0.0), firsts)

    # P and its derivatives are summed with the same factors, since rounding in those must cancel from the ratios.
    chance = jax.tree.map(over_the_window, panels.integral)
    score = chance.gradient / chance.value[:, None]
    information = outer(score, score) + chance.information / chance.value[:, None, None]
    return Expansion(None, log_size + np.log(chance.value), score, information)


def _nothing_beyond(window: Window, panels: _Surveyed, log_chance: Scalar) -> Flag:
    """Whether the failures before the first panel and after the last are too few to count: see `ends.py`."""
    firsts = runs.firsts(panels.cuts.window)
    lasts = np.append(firsts[1:], len(panels.closing)) - 1
    early = ~window.started & (np.log(panels.before[firsts]) > log_chance - UNSEEN)
    late = window.endless & (-panels.closing[lasts] > log_chance - UNSEEN)
    return ~early & ~late

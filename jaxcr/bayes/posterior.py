"""Bayesian posteriors: conjugate where they can be, otherwise by NUTS."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxcr.bayes import credible, nuts
from jaxcr.bayes.credible import Conjugate, Posteriors
from jaxcr.bayes.density import LogPrior
from jaxcr.core.errors import DataError
from jaxcr.core.links import positive
from jaxcr.core.model.coordinates import natural
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Scalar, Vector
from jaxcr.exact import rates
from jaxcr.fitting import summary
from jaxcr.fitting.batches import Fits
from jaxcr.fitting.estimands import targets_of
from jaxcr.fitting.result import Fit, require_a_likelihood
from jaxcr.fitting.summary import Cell
from jaxcr.runtime.eager import check_count, eager, warn
from jaxcr.runtime.seeds import stream

Marginal = tuple[float, float] | Callable[[Scalar], Scalar]  # a gamma's shape and rate, or a log density
Joint = Callable[[dict[str, Scalar]], Scalar]
Prior = Mapping[str, Marginal] | Joint | None

_MOST_RHAT = 1.01  # above this, the chains are taken to disagree
_NOT_CONJUGATE = (
    "the posterior is conjugate only if the hazards are unknown multiples of one known curve, with gamma priors "
    "on those multiples, and the data have no windows, candidate sets or right truncation. With unknown causes the "
    "priors must also have the same rate, and the censored units of known cause must not outnumber the failures of "
    "unknown cause. Use method='nuts'."
)


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(summary.Described):
    """A posterior, with `mean` and `draws` by parameter. `rhat` and `divergences` are filled in only by NUTS.

    Made by `posterior`, and given to `interval`. `by_chain` has the draws for ArviZ.

    >>> import jaxcr as cr
    >>> cr.posterior(cr.fit(cr.datasets.hoel_hybrid(), "exponential")).method
    'conjugate'
    """

    fit: Fit
    method: str  # "conjugate" or "nuts"
    mean: dict[str, float]
    draws: dict[str, np.ndarray]
    rhat: dict[str, float]
    divergences: int
    _posteriors: Posteriors
    _prior: str = ""  # in words
    _chains: int = 1

    @property
    def by_chain(self) -> dict[str, np.ndarray]:
        """`draws` as chains by draws, which is the form that ArviZ reads: `arviz.convert_to_dataset(by_chain)`.

        ArviZ takes a "/" in a name for a path, so each becomes "_".
        """
        chains: dict[str, np.ndarray] = {}
        for name, each in self.draws.items():
            label = name.replace("/", "_")
            while label != name and (label in self.draws or label in chains):
                label += "_"
            chains[label] = each.reshape(self._chains, -1)
        return chains

    def _describe(self) -> list[summary.Summary]:
        how = "conjugate" if self.method == "conjugate" else f"NUTS, {self.divergences} divergences"
        header = ["", "mean", "sd", *["R-hat"] * bool(self.rhat)]
        rows: list[list[Cell]] = [
            [
                name,
                self.mean[name],
                draws.std() if np.isfinite(self.mean[name]) else np.nan,
                self.rhat.get(name, np.nan),
            ]
            for name, draws in self.draws.items()
        ]
        lines = [("Posterior", f"{how}, {self._posteriors.count:,} draws"), ("Prior", self._prior)]
        return [summary.Summary(lines, header, [row[: len(header)] for row in rows])]


@eager
def posterior(
    fit: Fit,
    prior: Prior = None,
    *,
    seed: int = 0,
    method: str | None = None,
    draws: int | None = None,
    chains: int = 4,
) -> Posterior:
    """The posterior of a fitted model. A parameter with no prior is flat on its link scale.

    fit: gives the model, the data and the sampler's start.
    prior: by parameter, (shape, rate) for a gamma prior, or a JAX log density on the natural scale; or
        one JAX log density of the whole parameter dict. A gamma prior on a rate is an inverse gamma
        prior on its mean life, and the default is its limit (0, 0).
    method: "conjugate" or "nuts". The default is "conjugate" if only rates are free, their priors are gamma and the
        data allow it. "nuts" needs the extra `bayes`, and warns of a high R-hat or of divergences.
    draws: the number over all chains; 100,000 conjugate ones or 4,000 from NUTS by default.
    seed, chains: the random seed, and the number of chains for NUTS.

    >>> import jaxcr as cr
    >>> posteriors = cr.posterior(cr.fit(cr.datasets.hoel_hybrid(), "exponential"))
    >>> round(float(cr.interval(posteriors, cr.mean_life("1"))["estimate"].iloc[0]), 2)
    1318.48
    """
    if not isinstance(fit, Fit) or not fit.params or method not in (None, "conjugate", "nuts"):
        raise DataError("posterior needs the result of cr.fit, and a method of 'conjugate' or 'nuts'")
    require_a_likelihood(fit.data, "a posterior")
    model, fits = fit.model, Fits.of(fit)
    priors = checked_priors(model, prior)
    _require_proper(fit, priors)
    laws = None if method == "nuts" or callable(priors) else conjugate(fits, priors)
    if laws is None and method == "conjugate":
        raise DataError(_NOT_CONJUGATE)
    count = check_count("draws", draws if draws is not None else 4000 if laws is None else 100_000, 100)
    rhat: dict[str, float] = {}
    divergences = 0
    if laws is None:
        chains = check_count("chains", chains, 2, count // 20)
        chain, divergences = nuts.sample(fits, log_prior_of(model, priors), stream(seed), chains, count // chains)
        posteriors = Posteriors(fits, None, chain[..., 0].size, [], chain.reshape(1, -1, len(model.names)))
        rhat = dict(zip(model.names, nuts.split_rhat(chain).tolist(), strict=True))
        _warn_of(rhat, divergences)
    else:
        posteriors = Posteriors(fits, laws, count, [stream(seed)])
    estimands = targets_of(fit, None)
    means = {estimand.label: float(credible.mean(posteriors, estimand)[0]) for estimand in estimands}
    values = {estimand.label: posteriors.draws(estimand)[0] for estimand in estimands}
    return Posterior(
        fit,
        "nuts" if laws is None else "conjugate",
        means,
        values,
        rhat,
        divergences,
        posteriors,
        prior_in_words(model, priors),
        chains if laws is None else 1,
    )


def _require_proper(fit: Fit, priors: Mapping[str, Marginal] | Joint) -> None:
    """Refuse an improper prior for a cause with no failures: the posterior would be improper too."""
    for name, free in zip(fit.model.names, fit._solved.free, strict=True):
        if not callable(priors) and not np.isfinite(free):
            prior = priors.get(name, (0, 0))
            if not callable(prior) and not (prior[0] > 0 and (prior[1] > 0 or free < 0)):
                raise DataError(f"{name} belongs to a cause with no failures, so it needs a proper prior: give it one")


def prior_in_words(model: Model, priors: Mapping[str, Marginal] | Joint) -> str:
    if callable(priors):
        return "your own joint density"
    words = {
        name: "your own density" if callable(each) else f"gamma(shape {each[0]:g}, rate {each[1]:g})"
        for name, each in priors.items()
    }
    rest = [f"log({name})" if model.links[name] == positive else name for name in model.names if name not in words]
    flat = [f"flat on the link scale, for {', '.join(rest)}"] * bool(rest)
    return "; ".join([*(f"{name}: {each}" for name, each in words.items()), *flat])


def conjugate(fits: Fits, priors: Mapping[str, Marginal]) -> Conjugate | None:
    """The gamma laws of the rates, or None where `_NOT_CONJUGATE` applies."""
    kinds, names = fits.data.kinds, fits.model.names
    if not rates.only_rates(fits.model, kinds) or any(map(callable, priors.values())):
        return None
    if np.any((fits.data.weight > 0) & (fits.data.lower < fits.data.upper) & (fits.data.upper < np.inf)):
        return None
    stats = rates.statistics(fits)
    shapes, exposures = np.array([priors.get(name, (0.0, 0.0)) for name in names], float).T
    extra = stats.failures - stats.known.sum(axis=1)
    if (priors and abs(stats.power - 1) > 1e-9) or (stats.defective and kinds.narrowed):
        return None
    if extra.min() < 0 or (extra.any() and np.ptp(exposures) > 0):
        return None
    prior_part = np.where(exposures > 0, exposures * np.exp(stats.log_rates), 0.0)
    # At an estimate the expected failures add up to the observed ones, even where the curve does not show it.
    whole = fits.solved.solution.alive.all(axis=1, keepdims=True)
    expected = np.where(whole, stats.shares * stats.failures[:, None], stats.expected)
    return Conjugate(stats, shapes + stats.known, expected + prior_part, extra)


def checked_priors(model: Model, prior: Prior) -> Mapping[str, Marginal] | Joint:
    """Check the priors, and key them by the parameters' full names."""
    if callable(prior):
        return prior
    if not isinstance(prior or {}, Mapping):
        raise DataError(f"give the prior by parameter, as in {{'rate': (1, 1000)}}, or as a log density, not {prior!r}")
    priors: dict[str, Marginal] = {}
    for name, each in sorted((prior or {}).items(), key=lambda item: item[0] in model.links):  # full names win
        try:
            slots = [slot for slot in model.slots_named(name) if slot in model.names]
        except ValueError as error:
            raise DataError(f"prior: {error}") from None
        pair = not callable(each) and np.shape(each) == (2,) and all(map(_is_gamma_parameter, each))
        if not slots or not (callable(each) or (pair and model.links[slots[0]] == positive)):
            raise DataError(
                f"the prior of {name} must be a log density of a free parameter or, for a positive one, a "
                f"gamma's (shape, rate), not {each!r}"
            )
        priors |= dict.fromkeys(slots, each)
    return priors


def _is_gamma_parameter(value: object) -> bool:
    return isinstance(value, numbers.Real) and 0 <= float(value) < np.inf


def log_prior_of(model: Model, priors: Mapping[str, Marginal] | Joint) -> LogPrior:
    """The log prior density of the link-scale parameters."""

    def density(free: Vector) -> Scalar:
        values = natural(model, free)
        log_slopes = {name: jnp.log(model.links[name].slope(free[i])) for i, name in enumerate(model.names)}
        if callable(priors):
            return priors(values | model.fixed) + sum(log_slopes.values())
        terms = []
        for name, prior in priors.items():
            if callable(prior):
                terms.append(prior(values[name]) + log_slopes[name])
            else:
                shape, rate = prior
                terms.append(shape * free[model.names.index(name)] - rate * values[name])
        return sum(terms)

    return density


def _warn_of(rhat: Mapping[str, float], divergences: int) -> None:
    problems = [f"R-hat is {value:.3f} for {name}" for name, value in rhat.items() if not value < _MOST_RHAT]
    if problems or divergences:
        warn(
            f"NUTS may not have converged: {', '.join(problems + [f'{divergences} divergences'] * bool(divergences))}. "
            "Take more draws, or give proper priors: with few failures a flat prior can make the posterior improper."
        )

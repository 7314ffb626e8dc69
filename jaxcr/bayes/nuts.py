"""Draw from a posterior with blackjax's No-U-Turn sampler."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.bayes.density import LogPrior, log_posterior
from jaxcr.core.data.record import Data
from jaxcr.core.errors import FitError
from jaxcr.core.execution import strategy
from jaxcr.core.likelihood.rows import prepare
from jaxcr.core.numerics.arrays import Array, Key, diagonal_matrix, pick, to_host
from jaxcr.core.resampling.sources import key_of
from jaxcr.fitting.batches import Fits
from jaxcr.runtime.programs import Program
from jaxcr.runtime.progress import report
from jaxcr.runtime.threads import in_threads, thread_count

_WARM_UP = 600


def sample(fits: Fits, log_prior: LogPrior, words: np.ndarray, chains: int, draws: int) -> tuple[np.ndarray, int]:
    """Draw by NUTS. Return the coordinates, as chains by draws by parameters, and the number of divergences."""
    try:
        import blackjax
    except ImportError:
        raise FitError('this posterior needs NUTS from blackjax: pip install ".[bayes]"') from None
    model = fits.model
    data, coordinates, solution = pick((fits.data, fits.coordinates, fits.solved.solution), 0)
    data = pick(data, data.weight != 0)  # this program serves no other data, so it needs no padding
    unseen = diagonal_matrix(1.0 * (np.diagonal(solution.covariance) == 0))  # of a cause with no failures
    root = np.linalg.cholesky(solution.covariance + unseen)  # the sampler sees a roughly standard normal

    def chain(data: Data, index: Array) -> tuple[Array, Array]:
        rows = prepare(model, data, float)

        def log_density(position: Array) -> Array:
            return log_posterior(model, log_prior, rows, coordinates, solution.x + root @ position)

        start_key, warm_key, run_key = jax.random.split(key_of(words, index), 3)
        start = jax.random.uniform(start_key, solution.x.shape, minval=-1.5, maxval=1.5)
        start = jnp.where(jnp.isfinite(log_density(start)), start, 0.0)
        warm_up = blackjax.window_adaptation(blackjax.nuts, log_density, target_acceptance_rate=0.9)
        (state, tuning), _ = warm_up.run(warm_key, start, num_steps=_WARM_UP)

        def step(state: Any, key: Key) -> tuple[Any, tuple[Array, Array]]:
            state, info = blackjax.nuts(log_density, **tuning).step(key, state)
            return state, (
                jnp.where(jnp.isfinite(state.logdensity), state.position, jnp.nan),
                info.is_divergent,
            )

        return jax.lax.scan(step, state, jax.random.split(run_key, draws))[1]

    run = Program(chain, effort=strategy.layout_for_one(_WARM_UP * draws * len(data.lower)).effort, what="the sampler")
    run.built(data, np.int64(0))
    finished = []
    for result in in_threads(lambda index: to_host(run(data, index)), list(np.arange(chains)), thread_count()):
        finished.append(result)
        report("Sampling chains", len(finished), chains)
    positions, divergent = map(np.stack, zip(*finished, strict=True))
    if np.isnan(positions).any():
        raise FitError("the prior is zero or not finite at the maximum-likelihood estimate: check its range")
    return solution.x + positions @ root.T, int(divergent.sum())


def split_rhat(chain: np.ndarray) -> np.ndarray:
    """Gelman and Rubin's ratio for each parameter, with every chain cut in two to expose drift."""
    from blackjax.diagnostics import potential_scale_reduction

    half = chain.shape[1] // 2
    return np.atleast_1d(potential_scale_reduction(np.concatenate([chain[:, :half], chain[:, -half:]])))

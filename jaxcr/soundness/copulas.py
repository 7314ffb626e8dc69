"""Is a user's function a survival copula?"""

import jax.numpy as jnp
import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.core.model.copulas import Copula
from jaxcr.core.numerics.arrays import Array, Scalar
from jaxcr.runtime.programs import Program

_LEVELS = np.append(0.0, np.geomspace(0.01, 6, 24))
_SLACK = 1e-9


def require_a_copula(copula: Copula, causes: int, theta: float) -> None:
    """Check a copula on a grid, for the first two causes. A fault that needs three or more causes goes unnoticed."""
    margins = np.zeros((causes, len(_LEVELS), len(_LEVELS)))
    margins[:2] = np.meshgrid(_LEVELS, _LEVELS)
    levels = np.asarray(Program(_joint, copula, what="the check of a copula")(margins, np.float64(theta)))
    problem = None
    if levels.shape != margins.shape[1:] or not np.isfinite(levels[1:, 1:]).all():
        problem = "it must combine the causes, which are on the first axis of H, into one finite value of -log S"
    elif not np.allclose([levels[0, 1:], levels[1:, 0]], _LEVELS[1:], rtol=1e-7, atol=_SLACK):
        problem = "where the other margins' H are 0, it must give the H of the remaining margin"
    elif np.nanmin(np.diff(np.diff(np.exp(-levels), axis=0), axis=1)) < -_SLACK:
        problem = "it gives some pairs of lifetimes a negative chance; narrow the range of theta"
    if problem:
        raise DataError(f"{copula.name} is not a survival copula at theta = {theta:g}: {problem}")


def _joint(copula: Copula, margins: Array, theta: Scalar) -> Array:
    return jnp.asarray(copula.joint(margins, theta))

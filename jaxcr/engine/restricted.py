"""One likelihood, maximised with some coordinates held at each of several values. They all share one program."""

from dataclasses import dataclass

import numpy as np

from jaxcr.core.errors import Status
from jaxcr.core.model.copulas import theta_for
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import ByCause, Indices, Matrix, Vector, copies, pick
from jaxcr.core.numerics.expansion import Expansion
from jaxcr.core.solver import causes
from jaxcr.core.solver.problem import Problem, Starts
from jaxcr.core.solver.search import search
from jaxcr.core.solver.solution import Solution
from jaxcr.engine.batch import Batch
from jaxcr.engine.likelihoods import Likelihoods, stored

_TAUS = np.arange(0, 0.91, 0.15)
_WIDEST = 0.4  # if a confidence set for tau is this wide, the data do not determine the dependence
_FALL = 1.92  # of the log-likelihood, at the ends of a 95% interval


@dataclass(frozen=True, kw_only=True)
class Held(Likelihoods):
    """A likelihood under linear constraints. Each sample can move from its anchor only in the free directions."""

    anchors: Vector  # for each sample, a point that meets its constraints
    free: Matrix  # the projection onto the free directions

    def confined(self, x: Vector, lanes: Indices) -> Vector:
        return self.anchors[lanes] + (x - self.anchors[lanes]) @ self.free

    def along(self, local: Expansion) -> Expansion:
        return local._replace(
            gradient=local.gradient @ self.free, information=self.free @ local.information @ self.free
        )

    def expand(self, x: Vector, lanes: Indices, alive: ByCause | None = None) -> Expansion:
        local = self.along(super().expand(self.confined(x, lanes), lanes, alive))
        return local._replace(x=x, information=local.information + np.eye(len(self.free)) - self.free)

    def problem(self) -> Problem:
        """The problem as a whole, never cause by cause: one cause's search would not know what is held."""

        def expand(x: Vector, alive: ByCause, lanes: Indices) -> Expansion:
            return self.expand(x, lanes, alive)

        return causes.problem_on(self.model, self.samples.rows, expand, self.increasing, None)

    def maximise(self, starts: Starts) -> Solution:
        """Maximise every sample from the same starts."""
        plan = self.strategy.plan._replace(rescue=None)
        found = search(self.problem(), np.tile(starts, (len(self), 1, 1)), plan)
        x = self.confined(found.x, np.arange(len(self)))
        return found._replace(x=x, covariance=self.free @ found.covariance @ self.free)


def holding(batch: Batch, contrasts: Matrix, values: np.ndarray) -> Held:
    """One sample's likelihood, with `contrasts @ x` held at each row of `values`."""
    inverse = np.linalg.pinv(contrasts)
    free = np.round(np.eye(contrasts.shape[1]) - inverse @ contrasts, 15)
    samples = copies(pick(stored(batch).samples, 0), len(values))
    return Held.of(batch.job, samples, anchors=values @ inverse.T, free=free)


def assumption_names(model: Model) -> set[str]:
    """The short and the full names of the chances of masking and of the copula's parameter."""
    return {name for part in model.parts for name in (*part.others, *part.others.values())}


def unit_vector(model: Model, name: str) -> np.ndarray:
    return 1.0 * (np.array(model.names) == name)


def holding_tau(batch: Batch, taus: np.ndarray) -> Held:
    model = batch.model
    assert model.copula is not None
    thetas = np.array([[theta_for(model.copula, len(model.causes), float(tau))] for tau in taus])
    return holding(batch, unit_vector(model, "theta")[None], model.links["theta"].free(thetas, np))


def doubts_of_theta(batch: Batch, solution: Solution) -> list[str]:
    """A warning, if a wide range of tau fits about as well as the estimate. The standard error can hide that."""
    model = batch.model
    if model.copula is None or "theta" not in model.names:
        return []
    taus = np.array([tau for tau in _TAUS if _reaches(model, tau)])
    if not len(taus):
        return []
    found = holding_tau(batch, taus).maximise(solution.x[None, None])
    plausible = taus[(found.status == Status.CONVERGED) & (found.loglik > solution.loglik - _FALL)]
    if not len(plausible):
        return []
    narrow = np.ptp(plausible) < min(_WIDEST, np.ptp(taus) - 1e-9)
    if narrow and np.nanmax(found.loglik) < solution.loglik + 1e-6:
        return []
    return [
        f"the data do not determine the copula's theta: Kendall's tau from {plausible.min():g} to {plausible.max():g} "
        "fits about as well, so do not trust its estimate or its standard error. Hold it with tau=, and see what "
        "depends on it with cr.sensitivity."
    ]


def _reaches(model: Model, tau: float) -> bool:
    """Whether some theta gives the model's copula this tau."""
    assert model.copula is not None
    try:
        theta_for(model.copula, len(model.causes), float(tau))
    except ValueError:
        return False
    return True

"""The package's step method: Hamiltonian Monte Carlo, preconditioned by the curvature at the mode.

NUTS builds about twice the trajectory that it moves along, to find out how long that should be.
Where the preconditioner has made the posterior round, the length is known. So NUTS runs for the
first part of the tuning, and goes on only if its trajectories, or the step that the tuning ends
on, show that the posterior is not round.
"""

import math
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import RaveledVars
from pymc.step_methods.hmc.base_hmc import DivergenceInfo, HMCStepData

from bayes_netid.bayes.density import Density
from bayes_netid.bayes.imputations import Imputations
from bayes_netid.bayes.mass import Mass
from bayes_netid.bayes.mode import Mode, covariance_root
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.parts.problem import Problem

#: The statistic that carries each draw's `Latent` out of its process.
LATENT = "latent"

_TRIAL = range(15, 40)  # the tuning draws whose trajectories are judged
#: In radians of the oscillation in a round posterior: the range of a plain trajectory, around a
#: third of a period, and the mean length of NUTS's up to which the posterior counts as round.
_TURN, _ROUND = (1.3, 2.7), 7.0
_LEAST_STRIDE = 0.8  # a step times the fourth root of the dimension; a Gaussian allows 1.5
_MOST_STEPS = 100


class Latent:
    """A draw's point, and the whitened linear unknowns that were drawn there."""

    def __init__(self, at: Conditional, rng: np.random.Generator) -> None:
        self.point, self.white = at.point, at.draw_white(rng)


class Hamiltonian(pm.NUTS):
    """NUTS, or plain trajectories with a ``depth`` of zero. Each draw comes with its `Latent`."""

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = pm.NUTS.stats_dtypes_shapes | {
        LATENT: (object, None)
    }

    def __init__(self, *args: Any, imputations: Imputations, tune: int, **options: Any) -> None:
        self.density, self.imputations = imputations.density, imputations
        self._may_settle = tune >= 2 * _TRIAL.stop
        super().__init__(*args, **options)

    def astep(self, q0: RaveledVars) -> tuple[RaveledVars, list[dict[str, Any]]]:
        """Make one draw."""
        if not self.iter_count:  # a new chain
            self._lengths: list[float] = []
            self.imputations.reset()
        with np.errstate(all="ignore"):
            if self.imputations and not self.tune:
                q0 = q0._replace(data=self.imputations.switch(q0.data, self.rng))
            end, (statistics,) = super().astep(q0)
        if self.iter_count - 1 in _TRIAL:
            self._lengths.append(statistics["tree_size"] * self.step_size)
        return end, [statistics | {LATENT: Latent(self.density.hold(end.data), self.rng)}]

    def _hamiltonian_step(self, start: Any, p0: Array, step_size: float) -> HMCStepData:
        if not self._is_round(step_size * len(p0) ** 0.25):
            return super()._hamiltonian_step(start, p0, step_size)

        wanted = min(math.ceil(self.rng.uniform(*_TURN) / step_size - 0.5) or 1, _MOST_STEPS)
        end, errors = self._trajectory(start, step_size, wanted)
        chance, divergence = math.exp(min(-errors[-1], 0)), None
        if not abs(errors[-1]) < self.Emax:
            chance, divergence = 0.0, DivergenceInfo("The energy ran away.", None, start, end)
        end = end if self.rng.random() < chance else start
        statistics = {
            "depth": 0,
            "tree_size": len(errors),
            "index_in_trajectory": end.index_in_trajectory,
            "reached_max_treedepth": False,
            "mean_tree_accept": chance,
            "energy": end.energy,
            "energy_error": end.energy - start.energy,
            "max_energy_error": max(errors, key=abs),
            "model_logp": end.model_logp,
        }
        return HMCStepData(end, chance, divergence, statistics)

    def _is_round(self, stride: float) -> bool:
        """Whether NUTS turned early, and the tuned steps are nearly as long as on a Gaussian."""
        is_judged = self._may_settle and len(self._lengths) == len(_TRIAL)
        is_smooth = self.tune or stride > _LEAST_STRIDE
        return is_judged and is_smooth and sum(self._lengths) < _ROUND * len(_TRIAL)

    def _trajectory(self, start: Any, size: float, steps: int) -> tuple[Any, list[float]]:
        """Return the state after so many leapfrog steps, and the energy's error after each.

        PyMC's integrator would add a third to the time.
        """
        position, momentum, gradient, errors = start.q.data, start.p, start.q_grad, [0.0]
        while len(errors) <= steps and abs(errors[-1]) < self.Emax:
            momentum = momentum + size / 2 * gradient
            position = position + size * self.potential.velocity(momentum)
            value, gradient = self.density(position)
            momentum = momentum + size / 2 * gradient
            energy = self.potential.energy(momentum) - value
            errors.append(energy - start.energy if math.isfinite(energy) else math.inf)
        there = start.q._replace(data=position)
        moved = {"q": there, "q_grad": gradient, "index_in_trajectory": len(errors) - 1}
        return start._replace(energy=energy, model_logp=value, **moved), errors[1:]


def prepared_step(
    density: Density,
    peak: Mode,
    imputations: Iterable[Problem],
    rng: np.random.Generator,
    *,
    chains: int,
    tune: int,
    target_accept: float,
) -> tuple[Hamiltonian, list[dict[str, Array]]]:
    """Return the step method, and a scattered initial point for each chain."""
    mode, root = peak.position, covariance_root(density, peak)
    lowest, points = density(mode)[0] - 3 * len(mode), []
    for _ in range(chains):
        offset = root @ rng.standard_normal(len(mode))
        while not density(mode + offset)[0] > lowest:
            offset /= 2
        points.append(density.values(mode + offset))

    step = Hamiltonian(
        imputations=Imputations(density, imputations, mode, root),
        tune=tune,
        model=density.model,
        potential=Mass(root),
        target_accept=target_accept,
        step_scale=1.0,
        logp_dlogp_func=density.function,
        initial_point=points[0],
    )
    return step, points

"""A faster step: Hamiltonian Monte Carlo with trajectories of a known length.

NUTS builds about twice the trajectory that it moves along, to find out how long that should be.
Where the preconditioner has made the posterior round, the length is known. So NUTS runs for the
first part of the tuning, and goes on only if its trajectories, or the step that the tuning ends
on, show that the posterior is not round.

This builds on private parts of PyMC, so `Hamiltonian.rehearse` tries them first.
"""

import math
from typing import Any

import pymc as pm
from pymc.step_methods.hmc.base_hmc import DivergenceInfo, HMCStepData

from bayes_netid.bayes.mass import Mass
from bayes_netid.bayes.step import Point, Sampler
from bayes_netid.core.arrays import Array

_TRIAL = range(15, 40)  # the tuning draws whose trajectories are judged
#: In radians of the oscillation in a round posterior: the range of a plain trajectory, around a
#: third of a period, and the mean length of NUTS's up to which the posterior counts as round.
_TURN, _ROUND = (1.3, 2.7), 7.0
_LEAST_STRIDE = 0.8  # a step times the fourth root of the dimension; a Gaussian allows 1.5
_MOST_STEPS = 100


class Hamiltonian(Sampler):
    """NUTS, or plain trajectories with a ``depth`` of zero. ``root`` starts the mass matrix."""

    def __init__(self, *args: Any, root: Array, **options: Any) -> None:
        self._is_rehearsal = False
        function = options["density"].function
        super().__init__(
            *args, potential=Mass(root), step_scale=1.0, logp_dlogp_func=function, **options
        )

    def rehearse(self, point: Point) -> None:
        """Make one draw of each kind, after which this object is spent.

        Raises whatever error a change in PyMC's private parts causes.
        """
        _, (nuts,) = self.step(point)
        self._is_rehearsal = True
        _, (plain,) = self.step(point)
        if plain["depth"] or plain.keys() != nuts.keys():
            raise AttributeError(f"NUTS of PyMC {pm.__version__} takes its steps in another way")

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw, and note how far NUTS went."""
        end, (statistics,) = super().step(point)
        if self.number in _TRIAL:
            self._lengths.append(statistics["tree_size"] * self.step_size)
        return end, [statistics]

    def begin_chain(self) -> None:
        super().begin_chain()
        self._lengths: list[float] = []

    def _hamiltonian_step(self, start: Any, p0: Array, step_size: float) -> HMCStepData:
        if not (self._is_rehearsal or self._is_round(step_size * len(p0) ** 0.25)):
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
        is_judged = self.n_tune >= 2 * _TRIAL.stop and len(self._lengths) == len(_TRIAL)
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

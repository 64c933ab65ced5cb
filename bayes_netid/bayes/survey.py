"""Finding the modes of a user's model, from the empirical Bayes fits of the equations in it.

One state of the model is held in three ways.

- A *point* is PyMC's dictionary of transformed values, for all the model's variables.
- A *position* is the sampled ones among those, end to end. In that of a `Centred` density, the
  standard normal variables are standardized by their approximate posterior.
- A *core point* is the vector of one equation's parameters that the NumPy code in `core` takes.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from bayes_netid.bayes.centring import Centred
from bayes_netid.bayes.latent_blocks import WHITE, blocks_of
from bayes_netid.bayes.model_density import ModelDensity
from bayes_netid.bayes.own_variables import OwnVariables, Point
from bayes_netid.bayes.peaks import Peak, climb, distinct_peaks, measured_root, narrowed
from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence


class Coordinates(Protocol):
    """A log density with its gradient, and the maps between its argument and PyMC's point."""

    def __call__(self, position: Array) -> tuple[float, Array]: ...
    def position(self, point: Mapping[str, Array]) -> Array: ...
    def values(self, position: Array) -> Point: ...


class Survey(NamedTuple):
    """What the sampler knows before its first draw: a ``density`` and its modes, highest first."""

    density: Coordinates
    peaks: Sequence[Peak]


def survey(density: ModelDensity, equations: Sequence[OwnVariables], initial: Point) -> Survey:
    """Find a model's modes, and the coordinates in which to sample it.

    A first climb from the equations' EB fits gives the mode at which the Gaussian processes are
    `Centred`. In those coordinates the modes are then sought from there, from each equation's rival
    optima, and from its target's neighbours, such as the next dead times.
    """
    start = _first_start(density, equations, initial)
    everything = np.arange(len(start))
    moving = np.delete(everything, _scales_of_latent_variables(density, equations))

    mode = climb(density, start, moving)
    blocks = [block for own in equations for block in blocks_of(density, own, mode)]
    sampled = Centred(density, blocks, mode)

    def peak_above(start: Array) -> Peak:
        """Climb from a start, and return the mode with its Laplace approximation."""
        position = climb(sampled, start, everything)
        root = narrowed(sampled, position, measured_root(sampled, position, everything))
        height, _ = sampled(position)
        return Peak(position, height, root)

    def moved(position: Array, own: OwnVariables, theta: Array) -> Array:
        """Return the position with this θ for one equation, and its latent variables refitted."""
        point = sampled.values(position)
        others = own.core_point(point)[len(theta) :]
        return sampled.position(_moved_to(own, np.append(theta, others), point))

    def neighbours(position: Array) -> Iterator[Array]:
        """Yield the position with one equation's θ moved to each of its target's neighbours."""
        for own in equations:
            problem = own.equation.problem
            theta = own.core_point(sampled.values(position))[: problem.n_theta]
            for other in problem.target.neighbours(theta):
                yield moved(position, own, other)

    first = sampled.position(density.values(mode))
    starts = [first]
    for own in equations:
        n_theta = own.equation.problem.n_theta
        starts += [moved(first, own, rival[:n_theta]) for rival in own.origin.rivals]
    return Survey(sampled, distinct_peaks(sampled, starts, peak_above, neighbours))


def _first_start(density: ModelDensity, equations: Sequence[OwnVariables], initial: Point) -> Array:
    """Return the position of the equations' fits or, if the model rules that out, its own start."""
    fitted = initial
    for own in equations:
        fitted = _moved_to(own, own.origin.start, fitted)
    for point in (fitted, initial):
        position = density.position(point)
        value, gradient = density(position)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return position
    raise ValueError(
        "The model's density or its gradient is not finite at the initial point. Give your own "
        "variables an initval, and call model.debug() to see which term fails."
    )


def _moved_to(own: OwnVariables, core_point: Array, point: Point) -> Point:
    """Return a sampler's point with an equation's variables set from a point of the core.

    Its latent variables get their posterior means there. An invalid core point changes nothing.
    """
    problem = own.equation.problem
    if not (np.isfinite(core_point).all() and problem.supports(core_point)):
        return point
    return own.moved_to(Evidence(problem, ROUGH, slopes=False)(core_point), point)


def _scales_of_latent_variables(
    density: ModelDensity, equations: Sequence[OwnVariables]
) -> Indices:
    """Return the places in the position of the latent Gaussian processes' hyperparameters.

    The first climb holds them at their fit. A process is L(h) z with z standard normal, so the
    joint mode of h and z would have a huge L and a z near zero.
    """
    places = [np.zeros(0, int)]
    for own in equations:
        problem = own.equation.problem
        if own.free.keys().isdisjoint(WHITE):
            continue
        scales = np.r_[problem.slices.kernels, problem.slices.level]
        for name, variable in own.free.items():
            if np.isin(problem.places.get(name, []), scales).any():
                places.append(density.places(variable))
    return np.concatenate(places)

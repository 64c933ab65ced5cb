"""Checks of how well the data fix the estimate, which name the cause where they do not."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_netid.checks.sizes import difference, frequencies
from bayes_netid.checks.subject import Subject
from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.noise import NOISE_FLOOR
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.core.search.climb import CLEAR, Optimum
from bayes_netid.core.systems.poles import roots
from bayes_netid.results.finding import MATERIAL, UNBOUNDED, Cure, Finding, Kind
from bayes_netid.support.errors import listing

#: From this multiple correlation with the other inputs on, the standard errors of an input's module
#: are over twice what they would be without them.
_CORRELATED = 0.9
#: From this correlation on, a target may take over another module's slow pole.
_COLLINEAR = 0.98
#: From this correlation on, only the priors tell the modules apart.
_IDENTICAL = 0.9995
#: A pole and a zero that lie further apart in the z-plane are no pair, however vague they are.
_NEXT_TO = 0.2
#: A lag of this many times the record's length makes under a third of its step response in the
#: record, which is then nearly a ramp.
_INTEGRATING = 3.0
#: A ridge is reported once it has widened the intervals by this factor. A smaller correction is
#: routine.
_FAR_TOO_NARROW = 2.0
#: From this relative standard error on, θ itself says little.
_VAGUE_THETA = 0.35


class Pair(NamedTuple):
    """A zero and a pole of the target that lie next to each other."""

    zero: complex
    pole: complex

    @property
    def share_of_gain(self) -> float:
        """The share of the static gain that would go if they cancelled: |p − z| / |1 − z|."""
        return float(abs((self.pole - self.zero) / (1 - self.zero)))


def correlated_inputs(subject: Subject) -> Iterator[Finding]:
    """Report that the least well known module's input is nearly a combination of the others.

    The size is that module's relative error or, if that is larger, the share of the target's gain
    that may belong to another module.
    """
    problem = subject.equation.problem
    names = subject.equation.structure.inputs
    correlations = _multiple_correlations(problem)
    place, size = subject.vagueness
    if correlations[place] < _CORRELATED:
        return
    if not problem.target:  # the prior then divides the response among the modules, and adds bias
        size *= 2
    borrowed = 0.0  # the share of the target's gain that may belong to another module
    if correlations[place] > _IDENTICAL:
        size = UNBOUNDED
    elif correlations[place] > _COLLINEAR:
        borrowed = UNBOUNDED if _cancelling_pair(subject) else _share_of_a_slow_path(subject)
    involved = [name for name, own in zip(names, correlations, strict=True) if own > _CORRELATED]
    statement = (
        f"Inputs {listing(involved)} are collinear: they are so correlated that the others explain "
        f"{correlations[place] ** 2:.1%} of the variance of {names[place]!r}. That makes their "
        "modules hard to tell apart."
    )
    if borrowed > size:
        statement += (
            " A pole of the target may belong to another module, which its band does not show."
        )
    cure = Cure(advice="Excite them separately, or state a gain that you know.")
    yield Finding(Kind.CORRELATED_INPUTS, statement, max(size, borrowed), cure)


def cancellation(subject: Subject) -> Iterator[Finding]:
    """Report a pole and a zero that nearly cancel, which shows the stated orders to be too high.

    Orders that the search has chosen are not reported, since they have beaten the lower ones.
    """
    pair = _cancelling_pair(subject)
    problem = subject.equation.problem
    if pair is None or subject.unstated.orders:
        return
    zero = np.real_if_close(pair.zero)
    pole = np.real_if_close(pair.pole)
    statement = f"A near pole-zero cancellation: the zero at {zero:.3g} and the pole at {pole:.3g}."
    size = max(subject.theta_spread, pair.share_of_gain)
    cure = Cure({"nb": problem.nb - 1, "nf": problem.nf - 1})
    yield Finding(Kind.CANCELLATION, statement, size, cure)


def integration(subject: Subject) -> Iterator[Finding]:
    """Report a process whose gain is vague because its slowest lag far outlasts the record."""
    problem = subject.optimum.problem
    process = subject.equation.structure.parametric.process
    target = problem.target
    if not isinstance(target, ProcessTarget) or target.integrator or target.gain is not None:
        return
    longest_lag = np.exp(subject.optimum.at.coordinates.theta[target.lags]).max(initial=0)
    if longest_lag < _INTEGRATING * problem.longest or subject.theta_spread < _VAGUE_THETA:
        return
    statement = (
        f"The slowest time constant is {longest_lag / problem.longest:.0f} times the record's "
        "length. So the plant integrates as far as the record shows, and only the gain over that "
        "time constant is known."
    )
    assert process is not None
    cure = Cure({"process": replace(process, poles=process.poles - 1), "integrator": True})
    yield Finding(Kind.INTEGRATION, statement, subject.theta_spread, cure)


def vague_response(subject: Subject) -> Iterator[Finding]:
    """Report a module whose band is so wide that its estimate may be far off."""
    place, size = subject.vagueness
    is_process = subject.equation.problem.target.is_continuous
    if is_process and subject.theta_spread > _VAGUE_THETA:
        size = max(size, subject.theta_spread)
    if size >= MATERIAL:  # otherwise the band says all that there is to say
        name = subject.equation.structure.inputs[place]
        statement = (
            f"Weak excitation: the data fix the response to {name!r} only to {min(size, 1):.0%} "
            "of its size."
        )
        cure = Cure(advice=f"Move {name!r} further, hold its levels for longer, or record more.")
        yield Finding(Kind.VAGUE, statement, size, cure)


def ridge(subject: Subject) -> Iterator[Finding]:
    """Report an evidence that is far from Gaussian in θ."""
    errors = subject.errors
    optimum = subject.optimum
    if errors is None or subject.refits is None or _is_exact(optimum):
        return
    if errors.widening > _FAR_TOO_NARROW:
        statement = (
            "The evidence has no clear peak: θ lies on a long ridge, and its intervals were "
            f"widened {errors.widening:.1f}-fold to follow it. They are rough."
        )
        cure = Cure(advice=f"Use a smaller {_form(optimum)}, or sample().")
        yield Finding(Kind.RIDGE, statement, subject.theta_spread, cure)


def rival(subject: Subject) -> Iterator[Finding]:
    """Report other optima that explain the data almost as well."""
    at = subject.optimum.at
    problem = subject.optimum.problem
    for other in subject.optimum.rivals:
        thetas = np.array([at.coordinates.theta, other.point[: problem.n_theta]])
        targets = problem.target.transfers(thetas, problem.delays[0])
        own, theirs = targets.at(frequencies(problem))
        values = ", ".join(f"{value:.3g}" for value in subject.equation.user_theta(other.point))
        statement = (
            f"A rival optimum, θ = ({values}), has a log evidence only "
            f"{at.value - other.log_evidence:.1f} lower."
        )
        cure = Cure(advice="More data or other orders may settle it.")
        yield Finding(Kind.RIVAL, statement, difference(own, theirs), cure)


def stall(subject: Subject) -> Iterator[Finding]:
    """Report a search that found no step uphill, although it was not on a peak."""
    optimum = subject.optimum
    if optimum.stalled and subject.shortfall is None and not _is_exact(optimum):
        statement = (
            f"The search stalled after {len(optimum.path) - 1} iteration(s): the evidence still "
            "slopes, but no step raises it, so more iterations will not help."
        )
        cure = Cure(advice=f"Try another {_form(optimum)}.")
        yield Finding(Kind.STALL, statement, UNBOUNDED, cure)


def no_convergence(subject: Subject) -> Iterator[Finding]:
    """Report a fit that ran out of iterations, or an EM that met its stopping rule too soon."""
    optimum = subject.optimum
    shortfall = subject.shortfall
    if shortfall is not None and shortfall >= CLEAR:
        statement = (
            f"The fit did not converge: EM met the paper's stopping rule {shortfall:.0f} below the "
            "highest log evidence, because its steps had become small."
        )
        yield Finding(Kind.NO_CONVERGENCE, statement, UNBOUNDED, Cure(advice="Use method='auto'."))
    elif not (optimum.converged or optimum.stalled):
        statement = f"The fit did not converge in {len(optimum.path) - 1} iteration(s)."
        is_em = shortfall is not None
        advice = "Use method='auto', or raise max_iter." if is_em else "Raise max_iter."
        yield Finding(Kind.NO_CONVERGENCE, statement, UNBOUNDED, Cure(advice=advice))


def _form(optimum: Optimum) -> str:
    """Return the keywords by which the user states this kind of target."""
    return "nb and nf" if optimum.problem.target.has_orders else "process"


def _is_exact(optimum: Optimum) -> bool:
    """Whether the noise variance is at its floor, where the evidence need have no peak."""
    return bool(optimum.at.coordinates.log_noise < np.log(NOISE_FLOOR) + 1)


def _multiple_correlations(problem: Problem) -> Array:
    """Return each input's correlation with the best linear combination of the others."""
    inputs = [segment.inputs for segment in problem.segments]
    count = sum(x.shape[1] for x in inputs)
    mean = np.sum([x.sum(axis=1) for x in inputs], axis=0) / count
    covariance = np.sum([x @ x.T for x in inputs], axis=0) / count - np.outer(mean, mean)
    precision = np.linalg.inv(covariance + 1e-12 * np.eye(len(mean)))
    # One over a diagonal entry of the precision is the variance that the others leave.
    explained = 1 - 1 / (precision.diagonal() * covariance.diagonal() + 1e-300)
    return np.sqrt(explained.clip(0, 1))


def _share_of_a_slow_path(subject: Subject) -> float:
    """Return the share of the static gain that the slowest pole and a zero next to it bring.

    Such a pair is a slow path in parallel with the rest, as another input's module would be.
    """
    target = subject.equation.problem.target
    if not target or target.nb < 2 or target.nf < 2 or target.integrator:
        return 0.0
    b, f = target.polynomials(subject.optimum.at.coordinates.theta)
    pole = max(roots(f), key=lambda pole: pole.real)
    zero = min(np.roots(b), key=lambda zero: abs(zero - pole), default=np.inf)
    if abs(pole - zero) > _NEXT_TO:
        return 0.0
    return Pair(zero, pole).share_of_gain


def _cancelling_pair(subject: Subject) -> Pair | None:
    """Return a zero of the target and a pole that it may cancel, if there are any.

    They lie within two standard errors and within `_NEXT_TO` of each other. Or they lie within a
    twentieth of the pole's distance from the unit circle, where they hardly change the response.
    """
    target = subject.equation.problem.target
    if subject.errors is None or not target.has_orders or target.nb < 2 or not target.nf:
        return None
    theta = subject.errors.distribution.parameters.theta
    b = theta[: target.nb]
    f = np.append(1, theta[target.nb :])
    if b[0] == 0:  # B cannot be made monic
        return None
    covariance = subject.errors.distribution.covariance[:-1, :-1]  # without the noise variance
    for zero in roots(b / b[0]):
        pole = min(roots(f), key=lambda pole: abs(pole - zero))
        # The derivatives of zero − pole by θ, which lacks F's leading one, give its standard error.
        slopes = np.concatenate([_root_slopes(b, zero), -_root_slopes(f, pole)[1:]])
        error = np.sqrt(abs(slopes @ covariance @ slopes.conj()))
        is_unresolved = abs(pole - zero) < min(2 * error, _NEXT_TO)
        is_negligible = abs(pole - zero) < 0.05 * abs(1 - abs(pole))
        if is_unresolved or is_negligible:
            return Pair(zero, pole)
    return None


def _root_slopes(polynomial: Array, root: complex) -> Array:
    """Return the derivatives of a root r of p by each coefficient: −rⁱ / p′(r) for that of zⁱ."""
    powers = root ** np.arange(len(polynomial))[::-1]
    slope = np.polyval(np.polyder(polynomial), root)
    return -powers / (slope + 1e-12 * np.abs(polynomial).max())

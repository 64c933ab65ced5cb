"""The direct method, the two-stage method and high-order ARX, on named signals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from bayes_netid.baselines import box_jenkins
from bayes_netid.baselines.box_jenkins import Fraction, Pair
from bayes_netid.baselines.least_squares import delays_of, fit_arx, regress
from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.segment import Segment
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.core.threads import single_threaded
from bayes_netid.data.record import Record, as_record
from bayes_netid.data.tables import Data
from bayes_netid.model.equation import Equation
from bayes_netid.model.statement import checked_structure
from bayes_netid.support.errors import check_choice, check_count

Delay = int | Mapping[str, int]


@dataclass(frozen=True, eq=False)
class Baseline:
    """A classical estimate, in the data's units.

    Attributes
    ----------
    theta
        The target's (b1..b_nb, f1..f_nf), where b1 multiplies q^−delay.
    noise_variance
        The variance of the one-step prediction error.
    orders, noise_orders
        Each input's (nb, nf), and the noise model's (nc, nd), as given or as chosen.
    """

    theta: Array
    noise_variance: float
    orders: Mapping[str, Pair]
    noise_orders: Pair
    dt: float
    _modules: Mapping[str, Transfers]

    def impulse_response(self, n: int, input: str | None = None) -> Array:
        """Return lags 0..n−1 of a module's impulse response, the target's by default."""
        return self._module(input).impulse(check_count("n", n, 1))[0]

    def frequency_response(self, omega: ArrayLike, input: str | None = None) -> np.ndarray:
        """Return a module's complex response at ``omega``, in radians per unit of time."""
        return self._module(input).at(np.array(omega, float, ndmin=1) * self.dt)[0]

    def _module(self, input: str | None) -> Transfers:
        """Return the module of an input. The target's is the first, and the default."""
        if input is None:
            input = next(iter(self._modules))
        check_choice("input", input, self._modules)
        return self._modules[input]

    def __repr__(self) -> str:
        return (
            f"Baseline(theta={self.theta.round(4)}, noise_variance={self.noise_variance:.4g}, "
            f"orders={self.orders}, noise_orders={self.noise_orders})"
        )


def direct(
    data: Data,
    *,
    output: str,
    inputs: Sequence[str],
    target: str,
    nb: int,
    nf: int,
    orders: Mapping[str, Pair] | None = None,
    noise_orders: Pair | None = None,
    max_order: int = 5,
    excitation: str | None = None,
    delay: Delay = 1,
    offset: bool = True,
    skip: int = 0,
) -> Baseline:
    """Fit a MISO Box–Jenkins model by the prediction-error method. Every module must be stable.

    The arguments that `MISO` also has mean the same.

    Parameters
    ----------
    orders, noise_orders
        (nb, nf) for the other inputs by name, and (nc, nd). Those not given are chosen by BIC.
    max_order
        The highest order that BIC tries.
    skip
        Prediction errors to leave out at the start of each segment, if it is not at rest.
    """
    equation = _equation(data, output, inputs, target, nb, nf, excitation, delay, offset)
    return _box_jenkins(equation, equation.problem.aligned, orders, noise_orders, max_order, skip)


def two_stage(
    data: Data,
    *,
    output: str,
    inputs: Sequence[str],
    target: str,
    nb: int,
    nf: int,
    references: Sequence[str],
    orders: Mapping[str, Pair] | None = None,
    noise_orders: Pair | None = None,
    max_order: int = 5,
    projection_order: int = 25,
    excitation: str | None = None,
    delay: Delay = 1,
    offset: bool = True,
    skip: int = 0,
) -> Baseline:
    """Project the inputs on external signals, then fit the projections as `direct` does.

    Parameters
    ----------
    references
        The columns of the external signals.
    projection_order
        The lags of each reference in the first stage's finite impulse responses.
    """
    equation = _equation(data, output, inputs, target, nb, nf, excitation, delay, offset)
    if isinstance(references, str) or not references:
        raise ValueError("references must list the column of at least one external signal.")
    check_count("projection_order", projection_order, 1)
    regressors = _lagged_references(as_record(data, references), equation, projection_order)

    problem = equation.problem
    # The first stage regresses each input on the references, and keeps the fitted part.
    weights = regress(regressors, [segment.inputs for segment in problem.segments], skip).T
    projected = tuple(
        replace(segment, inputs=weights @ own)
        for segment, own in zip(problem.segments, regressors, strict=True)
    )
    segments = replace(problem, segments=projected).aligned
    return _box_jenkins(equation, segments, orders, noise_orders, max_order, skip)


def arx(
    data: Data,
    *,
    output: str,
    inputs: Sequence[str],
    target: str,
    order: int = 15,
    excitation: str | None = None,
    delay: Delay = 1,
    offset: bool = True,
) -> Baseline:
    """Fit A y = Σ B_k w_k + e of a high order. Each module is B_k / A, and may be unstable."""
    order = check_count("order", order, 1)
    equation = _equation(data, output, inputs, target, order, order, excitation, delay, offset)
    with single_threaded():
        model = fit_arx(equation.problem.aligned, order, skip=order)
    modules = [(b, model.a) for b in model.numerators]
    noise_orders = (0, order)  # the noise filter is 1 / A
    return _in_units(equation, modules, noise_orders, model.noise_variance)


def _lagged_references(references: Record, equation: Equation, order: int) -> list[Array]:
    """Return the first stage's regressors for each segment: the standardized references' lags."""
    regressors = []
    for number, rows in equation.stretches:
        signals = references.experiments[number].values[:, rows]
        if not np.isfinite(signals).all():
            raise ValueError("A reference is missing where the other signals are present.")
        if equation.structure.level.offset:
            signals = signals - signals.mean(axis=1, keepdims=True)
        standardized = signals / (signals.std(axis=1, keepdims=True) + 1e-300)
        regressors.append(delays_of(standardized, order))
    return regressors


def _equation(
    data: Data,
    output: str,
    inputs: Sequence[str],
    target: str,
    nb: int,
    nf: int,
    excitation: str | None,
    delay: Delay,
    offset: bool,
) -> Equation:
    """Check the arguments as `MISO` does, and return the scaled signals in their segments."""
    structure = checked_structure(
        output=output,
        inputs=inputs,
        target=target,
        nb=check_count("nb", nb, 1),
        nf=check_count("nf", nf, 0),
        excitation=excitation,
        delay=delay,
        offset=offset,
    )
    structure = structure.with_start(centred=False)
    record = as_record(data, structure.signals)
    return Equation.build(structure, record, length=1)  # no baseline has non-parametric filters


def _box_jenkins(
    equation: Equation,
    segments: Sequence[Segment],
    orders: Mapping[str, Pair] | None,
    noise_orders: Pair | None,
    max_order: int,
    skip: int,
) -> Baseline:
    """Check the stated orders, choose the others, and fit a Box–Jenkins model to the segments."""
    structure = equation.structure
    orders = orders or {}
    for name, (nb, nf) in orders.items():
        check_choice("A name in orders", name, structure.inputs[1:])
        check_count(f"nb of {name}", nb, 1)
        check_count(f"nf of {name}", nf, 0)
    for order in noise_orders or ():
        check_count("A noise order", order, 0)
    if check_count("skip", skip, 0) > equation.problem.longest / 2:
        raise ValueError(f"skip={skip} leaves out more than half of the longest segment.")
    max_order = check_count("max_order", max_order, 1)

    of_other_inputs = [orders.get(name) for name in structure.inputs[1:]]
    stated = [(structure.parametric.nb, structure.parametric.nf), *of_other_inputs, noise_orders]
    as_tuples = [(pair[0], pair[1]) if pair else None for pair in stated]
    with single_threaded():
        model = box_jenkins.select(segments, as_tuples, max_order, skip)
    return _in_units(equation, model.polynomials, model.orders[-1], model.noise_variance)


def _in_units(
    equation: Equation,
    polynomials: Sequence[Fraction],
    noise_orders: Pair,
    variance: float,
) -> Baseline:
    """Return the `Baseline` for each input's (B, F) and a noise variance, fitted at unit scale."""
    structure = equation.structure
    output_scale, *input_scales = equation.scales
    modules = {}
    orders = {}
    for k, (name, (b, f)) in enumerate(zip(structure.inputs, polynomials, strict=True)):
        numerator = b * output_scale / input_scales[k]
        modules[name] = Transfers(numerator[None], f[None], structure.delays[k])
        orders[name] = (len(b), len(f) - 1)
    target = modules[structure.inputs[0]]
    theta = np.append(target.numerators[0], target.denominators[0, 1:])
    return Baseline(theta, variance * output_scale**2, orders, noise_orders, equation.dt, modules)

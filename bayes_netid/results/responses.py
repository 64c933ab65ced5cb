"""The responses of a fitted equation's modules, and the figures that describe them, with bands.

Throughout, ``input`` names the module, and ``prob`` is the probability that a band holds.
"""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayes_netid.core.arrays import Array, unit_impulse
from bayes_netid.core.simulation.disturbance import noise_filter
from bayes_netid.core.systems.characteristics import bandwidth, modes, step_figures
from bayes_netid.core.systems.resonances import with_resonances
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.model.equation import Equation
from bayes_netid.results.bands import band, band_in_blocks, blocks, check_length, gain_and_phase
from bayes_netid.results.fitted import (
    FittedEquation,
    estimated_module,
    module_draws,
    plausible_modules,
    target_name,
)
from bayes_netid.support.errors import check_count, warn


def static_gain(fit: FittedEquation, input: str) -> float:
    """Return a module's estimated gain at frequency zero."""
    return float(estimated_module(fit, input).static_gain()[0])


def probability_stable(fit: FittedEquation) -> float:
    """Return the share of the draws in which all of the target's poles are inside the circle."""
    target = target_name(fit.equation)
    if fit.equation.structure.parametric.integrator:
        return 0.0
    is_stable = (np.abs(module_draws(fit, target).poles()) < 1).all(axis=1)
    return float(is_stable.mean())


def impulse_response(fit: FittedEquation, input: str, n: int) -> Array:
    """Return lags 0..n−1 of the estimated impulse response. Warn if a non-parametric one grows."""
    module = estimated_module(fit, input)
    if input != fit.equation.structure.target and (np.abs(module.poles()) > 1).any():
        warn(
            f"The impulse response from {input!r} grows. It is M_jk / (1 − M_j), and 1 − M_j "
            "holds the unstable poles of every non-parametric module; even for a stable module "
            "they cancel only roughly. The frequency response is not affected: use that."
        )
    return module.impulse(check_count("n", n, 1))[0]


def step_response(fit: FittedEquation, input: str, n: int) -> Array:
    """Return samples 0..n−1 of the estimated response to a unit step."""
    return np.cumsum(impulse_response(fit, input, n))


def impulse_band(fit: FittedEquation, input: str, n: int, prob: float) -> pd.DataFrame:
    """Return the impulse response and its limits, by time."""
    check_length(check_count("n", n, 1))
    return _response_band(fit, input, unit_impulse(n), impulse_response(fit, input, n), prob)


def step_band(fit: FittedEquation, input: str, n: int, prob: float) -> pd.DataFrame:
    """Return the step response and its limits, by time."""
    check_length(check_count("n", n, 1))
    return _response_band(fit, input, np.ones(n), step_response(fit, input, n), prob)


def _response_band(
    fit: FittedEquation, input: str, signal: Array, estimate: Array, prob: float
) -> pd.DataFrame:
    """Put a band around the ``estimate`` of a module's response to a ``signal``."""
    modules = plausible_modules(fit, input)
    draws = modules.respond_in_blocks(signal, blocks(len(signal), len(modules.numerators)))
    return band_in_blocks(estimate, draws, prob, time_index(fit.equation, len(signal)))


def time_index(equation: Equation, n: int) -> pd.Index:
    """Return the times of the first ``n`` samples of a response."""
    return pd.Index(np.arange(n) * equation.dt, name="time")


def frequencies(equation: Equation, omega: ArrayLike | None) -> Array:
    """Check the user's frequencies, or return the default ones, in radians per unit of time.

    The default ones end at the Nyquist frequency. They span two to three decades, and the longer
    the record is, the lower they begin.
    """
    if omega is None:
        lowest = min(max(1 / equation.problem.longest, 1e-3), 1e-2)  # as a share of Nyquist's
        return np.geomspace(lowest, 1, 300) * np.pi / equation.dt
    grid = np.array(omega, float, ndmin=1)
    if grid.ndim != 1 or not np.isfinite(grid).all():
        raise ValueError("omega must be a sequence of finite frequencies.")
    return grid


def plotted_frequencies(fit: FittedEquation, input: str) -> Array:
    """Return the default frequencies, with more of them around a module's resonances."""
    dt = fit.equation.dt
    poles = estimated_module(fit, input).trimmed().poles()[0]
    return with_resonances(frequencies(fit.equation, None) * dt, poles) / dt


def frequency_response(fit: FittedEquation, input: str, omega: ArrayLike | None) -> xr.DataArray:
    """Return the estimate of G(exp(iω dt)), labelled by ``omega``."""
    grid = frequencies(fit.equation, omega)
    values = estimated_module(fit, input).at(grid * fit.equation.dt)[0]
    return xr.DataArray(values, {"omega": grid}, name="frequency_response")


def frequency_band(
    fit: FittedEquation, input: str, omega: ArrayLike | None, prob: float
) -> pd.DataFrame:
    """Return the gain and the phase with their limits, by frequency."""
    dt = fit.equation.dt
    grid = frequencies(fit.equation, omega)
    check_length(len(grid))
    estimate = estimated_module(fit, input).at(grid * dt)[0]
    modules = plausible_modules(fit, input)

    def draws_at(omega: Array) -> Array:
        return modules.at(omega * dt)

    n_draws = len(modules.numerators)
    return gain_and_phase(estimate, draws_at, n_draws, prob, pd.Index(grid, name="omega"))


def noise_spectrum(fit: FittedEquation, omega: ArrayLike | None, prob: float) -> pd.DataFrame:
    """Return σ̄² |H(exp(iω dt))|² and its limits by frequency, where H is the noise's filter."""
    grid = frequencies(fit.equation, omega)
    check_length(len(grid))
    angles = grid * fit.equation.dt
    draws = fit.draws
    estimated_filter = noise_filter(fit.equation.problem, fit.point[None], fit.filters[None])
    drawn_filters = noise_filter(fit.equation.problem, draws.points, draws.filters)
    estimate = fit.parameters.noise_variance * np.abs(estimated_filter.at(angles)[0]) ** 2
    drawn_spectra = (
        draws.noise_variances[:, None] * np.abs(drawn_filters.at(angles[rows])) ** 2
        for rows in blocks(len(angles), len(draws.points))
    )
    return band_in_blocks(estimate, drawn_spectra, prob, pd.Index(grid, name="omega"))


def derived(fit: FittedEquation, input: str) -> xr.Dataset:
    """Return a module's `figures` by chain and draw, and for the target its poles and zeros too."""
    modules = module_draws(fit, input)
    shape = fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]
    variables: dict[str, tuple[tuple[str, ...], Array]] = {}
    for label, values in figures(fit, input, modules, fit.draws.thetas).items():
        name = label.removesuffix(" (%)").replace(" ", "_")
        variables[name] = ("chain", "draw"), values.reshape(shape)
    if input == fit.equation.structure.target:
        for kind, roots in (("pole", modules.poles()), ("zero", modules.zeros())):
            variables[f"{kind}s"] = ("chain", "draw", kind), roots.reshape(*shape, roots.shape[1])
    return xr.Dataset(variables, {"chain": fit.posterior["chain"], "draw": fit.posterior["draw"]})


def characteristics(fit: FittedEquation, input: str, prob: float) -> pd.DataFrame:
    """Return a row for each of a module's figures, with the estimate and its limits."""
    theta = fit.parameters.theta
    estimate = _figures_and_roots(fit, input, estimated_module(fit, input), theta[None])
    draws = _figures_and_roots(fit, input, module_draws(fit, input), fit.draws.thetas)
    if fit.other_shapes:  # they widen the figures that do not depend on the orders
        draws = draws.assign(**_response_figures(fit, input, plausible_modules(fit, input)))
    names = estimate.columns.intersection(draws.columns)
    return band(estimate[names].to_numpy()[0], draws[names].to_numpy(), prob, names)


def _figures_and_roots(
    fit: FittedEquation, input: str, modules: Transfers, thetas: Array
) -> pd.DataFrame:
    """Return the `figures` as columns. The moduli of a target's roots come after the two gains."""
    found = figures(fit, input, modules, thetas)
    columns = {name: found.pop(name) for name in ("static gain", "peak gain")}
    if input == fit.equation.structure.target:
        for kind, roots in (("pole", modules.poles()), ("zero", modules.zeros())):
            for number, root in enumerate(roots.T, 1):
                columns[f"|{kind} {number}|"] = np.abs(root)
    return pd.DataFrame(columns | found)


def figures(fit: FittedEquation, input: str, modules: Transfers, thetas: Array) -> dict[str, Array]:
    """Return the gains, modes, dead time and step-response figures of a module, by name.

    Each has a value for each row of ``modules``, and ``thetas`` has the θ of those rows.
    """
    equation = fit.equation
    estimate = estimated_module(fit, input)
    of_the_response = _response_figures(fit, input, modules)
    found = {name: of_the_response.pop(name) for name in ("static gain", "peak gain")}
    if input == equation.structure.target:
        if equation.problem.target.is_continuous:
            found |= _process_figures(equation, thetas)
        else:
            found |= _modal_figures(equation, modules, estimate)
    if "dead time" not in found:
        whole_samples = max(estimate.delay - 1, 0)  # one sample of the delay is the hold's
        found["dead time"] = np.full(len(thetas), whole_samples * equation.dt)
    return found | of_the_response


def _response_figures(fit: FittedEquation, input: str, modules: Transfers) -> dict[str, Array]:
    """Return the gains, step-response times, overshoot and bandwidth of each row of ``modules``.

    These are read off the responses, so they can be compared between models of different orders.
    """
    dt = fit.equation.dt
    found = {"static gain": modules.static_gain(), "peak gain": modules.peak_gain()}
    of_the_step = step_figures(modules, estimated_module(fit, input))
    overshoot = of_the_step.pop("overshoot")
    found |= {name: samples * dt for name, samples in of_the_step.items()}
    found["overshoot (%)"] = overshoot
    found["bandwidth"] = bandwidth(modules) / dt
    return found


def _process_figures(equation: Equation, thetas: Array) -> dict[str, Array]:
    """Return the parameters of a `Process` by name, apart from the first, which is its gain."""
    names = [name.replace("_", " ") for name in equation.problem.target.names]
    return dict(zip(names[1:], thetas.T[1:], strict=True))


def _modal_figures(equation: Equation, modules: Transfers, estimate: Transfers) -> dict[str, Array]:
    """Return a polynomial target's time constants, or natural frequencies and dampings.

    The poles of the ``estimate`` decide which of the two a mode has.
    """
    poles = modules.poles()
    estimated_poles = estimate.poles()
    for _ in range(equation.problem.target.n_integrators):
        poles = _without_integrator(poles)
        estimated_poles = _without_integrator(estimated_poles)
    # From samples to the data's unit of time, by the first word of a figure's name.
    units = {"time": equation.dt, "natural": equation.dt**-1, "damping": 1.0}
    in_samples = modes(poles, estimated_poles[0])
    return {name: values * units[name.split()[0]] for name, values in in_samples.items()}


def _without_integrator(poles: np.ndarray) -> np.ndarray:
    """Drop the pole that is nearest to one from each row."""
    nearest = np.abs(poles - 1).argmin(axis=1)
    is_kept = np.arange(poles.shape[1]) != nearest[:, None]
    return poles[is_kept].reshape(len(poles), -1)

"""The figures of `paper_study`."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.signal import freqz

from bayes_netid.network.description import Module
from benchmarks.common import Case

Runs = list[dict[str, Any]]

LAGS = 15


def fits_and_errors(problem: Case, fits: pd.DataFrame, thetas: dict[str, np.ndarray]) -> Figure:
    """Draw each method's fits as a box plot, beside the bias and the spread of its coefficients."""
    figure = Figure((11, 1.8 + 0.35 * len(thetas)), dpi=90, layout="constrained")
    boxes, errors = figure.subplots(1, 2)
    boxes.boxplot(fits.to_numpy(), tick_labels=list(fits), orientation="horizontal")
    boxes.set(xlabel="fit", ylabel="method")
    boxes.invert_yaxis()
    n_hidden = np.count_nonzero(fits < 0.4)
    if n_hidden > 0:
        boxes.set(xlim=(0.4, 1.01), xlabel=f"fit ({n_hidden} below 0.4 not shown)")

    for k, (name, values) in enumerate(thetas.items()):
        shift = 0.7 * ((k + 0.5) / len(thetas) - 0.5)  # puts the methods side by side
        places = np.arange(4) + shift
        bias = values.mean(axis=0) - problem.truth.theta
        errors.errorbar(places, bias, values.std(axis=0), fmt="o", markersize=4, label=name)
    errors.axhline(0, color="0.6", linewidth=0.8)
    errors.set_xticks(range(4), ["b1", "b2", "f1", "f2"])
    errors.set(xlabel="coefficient", ylabel="bias ± standard deviation")
    errors.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _impulse_responses(result: Any) -> np.ndarray:
    """Return a result's filters and then its target's impulse response, from lag one on."""
    target = result.impulse_response(LAGS + 1)[1:]
    return np.vstack([result.filters[:, :LAGS], target])


def responses(problem: Case, runs: Runs) -> Figure:
    """Draw every run's filters and target over the true ones.

    The true filters are 1 − M_j = 1/H, over F too in the paper's form, and M_jk = G_jk / H.
    """
    c, d = problem.network.noise_filter(problem.output)
    other_inputs = problem.inputs[1:]
    input_filters = []
    for name in other_inputs:
        b, f = problem.network.modules[name, problem.output]
        input_filters.append(Module(np.convolve(d, b), np.convolve(c, f)))
    divisors = {"Algorithm 1": np.convolve(c, problem.truth.denominator), "default": c}
    titles = [f"filter on {name}" for name in (problem.output, *other_inputs)] + ["target"]

    figure = Figure((11, 5.2), dpi=90, layout="constrained")
    lags = np.arange(1, LAGS + 1)
    for axes, (method, divisor) in zip(figure.subplots(2, 4), divisors.items(), strict=True):
        output_filter = Module(np.negative(d), divisor)
        truths = [output_filter, *input_filters, problem.truth]
        found = np.array([_impulse_responses(run[method]) for run in runs])
        for k, axis in enumerate(axes):
            estimate, *_ = axis.plot(lags, found[:, k].T, "C0", alpha=0.25, linewidth=0.8)
            (truth,) = axis.plot(lags, truths[k].impulse_response(LAGS + 1)[1:], "k--")
            axis.set(xlabel="lag", ylabel="impulse response", title=f"{method}: {titles[k]}")
    figure.legend([estimate, truth], ["each run", "truth"], loc="outside upper center", ncols=2)
    return figure


def bode(problem: Case, runs: Runs) -> Figure:
    """Draw the target's gain in every run over the true one, with a panel for each method."""
    figure = Figure((11, 3.2), dpi=90, layout="constrained")
    omega = np.linspace(0.01, np.pi, 400)
    _, true_response = freqz(problem.truth.numerator, problem.truth.denominator, omega)
    true_gain = 20 * np.log10(np.abs(true_response))
    for axis, method in zip(figure.subplots(1, 4, sharey=True), runs[0], strict=True):
        gains = 20 * np.log10(np.abs([run[method].frequency_response(omega) for run in runs]))
        estimate, *_ = axis.plot(omega, gains.T, "C0", alpha=0.25, linewidth=0.8)
        (truth,) = axis.plot(omega, true_gain, "k--")
        axis.set(xlabel="frequency (rad per sample)", ylabel="gain (dB)", title=method)
    figure.legend([estimate, truth], ["each run", "truth"], loc="outside upper center", ncols=2)
    return figure

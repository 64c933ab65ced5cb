"""The Nyquist plot of a fitted module in a loop."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, PathPatch
from matplotlib.path import Path

from bayes_netid.plant.result import PlantFit, loop_of
from bayes_netid.plots.parts import axes_for, band_label, colour_for, plain
from bayes_netid.results.bands import quantiles
from bayes_netid.results.estimate import Estimate, fitted_of, input_of
from bayes_netid.results.loop import Loop

#: The view ends this far from the origin at most. Further out the loop has no bearing on margins.
_FURTHEST = 3.0
#: About so many draws give the band. More would make its edges smoother, and take longer.
_DRAWS = 1000


def nyquist(
    result: Estimate | PlantFit,
    controller: Any,
    input: str | None = None,
    *,
    output: str | None = None,
    prob: float = 0.9,
    label: str | None = None,
    time_unit: str | None = None,
    operating_point: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the loop's frequency response with its band, the unit circle and the point −1.

    The arguments are those of `EmpiricalBayes.margins`, and ``output`` picks the loop of a plant.
    An arrow shows the way of rising frequency. At each frequency, the band holds the draws'
    distance across the curve with probability ``prob``. Call it again with ``ax`` and a ``label``
    to add another controller.
    """
    if isinstance(result, PlantFit):
        result = result[loop_of(result, input, output)]
    elif output not in (None, fitted_of(result).equation.structure.output):
        raise ValueError(f"This result has no output {output!r}.")
    fit = fitted_of(result)
    name = input_of(result, input)
    loop = Loop.checked(fit, name, controller, time_unit, operating_point)
    rows = slice(None, None, max(loop.n_rows // _DRAWS, 1))
    responses = loop.system(rows)(loop.grid[1:]).ratio  # an integrator has none at frequency zero
    estimate = responses[0]
    draws = responses[1:]

    (axis,) = axes_for(ax, 1, size=(5.4, 5.0))
    is_first = not axis.lines
    colour = colour_for(axis, fit)
    axis.add_artist(PathPatch(_band(estimate, draws, prob), facecolor=colour, alpha=0.25, lw=0))
    # The curve is broken where it passes through infinity, at an undamped pole.
    curve = np.where(np.abs(estimate) < 100 * _FURTHEST, estimate, np.nan)
    axis.plot(curve.real, curve.imag, color=colour, label=band_label(fit, prob, label))
    _draw_arrow(axis, estimate, colour)
    if is_first:
        _draw_frame(axis, estimate)
        axis.set_title(f"Loop around {plain(name)} → {plain(fit.equation.structure.output)}")
    axis.legend(loc="upper left", fontsize="small")
    return axis


def _band(estimate: np.ndarray, draws: np.ndarray, prob: float) -> Path:
    """Return the band around a Nyquist curve L, as a quadrilateral between each two frequencies.

    ``estimate`` is (n,) and ``draws`` is (n_draws, n). At each frequency, the band's edges are
    quantiles of the draws' signed distances from the estimate, at right angles to the curve. Those
    are measured in log L = log gain + i phase, where errors of gain and dead time are straight.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = np.log(estimate[1:] / estimate[:-1])
        directions = np.angle(np.append(steps, steps[-1]))
        normals = 1j * np.exp(1j * directions)  # unit vectors across the curve
        distances = np.nan_to_num((np.log(draws / estimate) / normals).real)
    lower, upper = estimate * np.exp(normals * quantiles(distances, prob).T)
    corners = np.column_stack([lower[:-1], lower[1:], upper[1:], upper[:-1]])
    is_near_view = np.abs(corners).min(axis=1) < 100 * _FURTHEST
    corners = corners[is_near_view]
    # Overlapping parts are filled once only if all of them run the same way round.
    # The shoelace formula gives twice each one's area, which is negative if it runs clockwise.
    is_clockwise = (corners.conj() * np.roll(corners, -1, axis=1)).imag.sum(axis=1) < 0
    corners[is_clockwise] = corners[is_clockwise, ::-1]
    return Path.make_compound_path_from_polys(np.stack([corners.real, corners.imag], axis=-1))


def _draw_arrow(axis: Axes, estimate: np.ndarray, colour: str) -> None:
    """Put an arrowhead on the Nyquist curve, which points towards higher frequencies.

    It stands at the last frequency at which the gain is at least 0.7 · min(peak gain, 2).
    """
    gains = np.abs(estimate)
    k = np.flatnonzero(gains >= 0.7 * min(gains.max(), 2))[-1]
    k = min(k, len(estimate) - 2)  # the arrow needs a next point
    tail, head = ((point.real, point.imag) for point in estimate[k : k + 2])
    style = {"arrowstyle": "-|>", "color": colour, "mutation_scale": 16, "shrinkA": 0, "shrinkB": 0}
    axis.annotate("", head, tail, arrowprops=style)


def _draw_frame(axis: Axes, estimate: np.ndarray) -> None:
    """Draw the unit circle and the point −1, in a view that holds them and the curve nearby."""
    axis.add_artist(Circle((0, 0), 1, fill=False, color="0.6", linestyle=":"))
    axis.axhline(0, color="0.85", lw=0.8, zorder=0)
    axis.axvline(0, color="0.85", lw=0.8, zorder=0)
    axis.plot(-1, 0, "+", color="black", markersize=10)
    around_the_circle = [-1.3 - 1.1j, 1.1 + 1.1j]  # two corners of the smallest view
    shown = np.append(estimate[np.abs(estimate) < _FURTHEST], around_the_circle)
    axis.set(
        xlim=(shown.real.min() - 0.2, shown.real.max() + 0.2),
        ylim=(shown.imag.min() - 0.2, shown.imag.max() + 0.2),
        xlabel="real part",
        ylabel="imaginary part",
        aspect="equal",
    )

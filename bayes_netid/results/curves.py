"""A result's static curves."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.curve import Curve
from bayes_netid.data.record import Record
from bayes_netid.results.bands import band
from bayes_netid.results.fitted import Fitted
from bayes_netid.results.wording.report import number
from bayes_netid.support.errors import listing, warn

_POINTS = 101
_BEYOND = 0.01  # of the fitted range


class Curves(Fitted):
    """The methods of an `Estimate` for the inputs that were stated as ``nonlinear``."""

    def curve(
        self, input: str | None = None, values: ArrayLike | None = None, *, prob: float = 0.9
    ) -> pd.DataFrame:
        """Return an input's static curve: ``estimate``, ``lower`` and ``upper`` by its value.

        The curve is in the input's units, and meets the line of slope one at both ends of the
        fitted range. The module's static gain is therefore the plant's mean slope over that range.
        With ``offset=False`` the curve is shifted so that it passes through zero.

        Parameters
        ----------
        input
            By default the only input with a curve, or else the target.
        values
            Where to evaluate it; by default across the fitted range.
        """
        name = self._curved_input(input)
        curve, places = self._curves[name]
        grid = np.linspace(curve.knots[0], curve.knots[-1], _POINTS) if values is None else values
        if not np.isfinite(grid := np.array(grid, float, ndmin=1)).all() or grid.ndim != 1:
            raise ValueError("values must be a sequence of finite numbers.")
        self._check_range(name, grid)
        bends = curve.bends(grid) - (not self._equation.structure.offset) * curve.bends(np.zeros(1))
        estimate, draws = (grid + x[..., places] @ bends for x in (self._point, self._draws.points))
        return band(estimate, draws, prob, pd.Index(grid, name=name))

    @property
    def _curves(self) -> dict[str, tuple[Curve, Array]]:
        """Each curve in the user's units, with the places of its weights in a point."""
        structure, places = self._equation.structure, self._equation.problem.layout.curves
        pairs = zip(
            structure.curves, np.array_split(places, len(structure.curves) or 1), strict=False
        )
        return {structure.inputs[curve.place]: (curve, own) for curve, own in pairs}

    def _curved_input(self, input: str | None) -> str:
        if input is None and len(self._curves) == 1 and self._own_input is None:
            return next(iter(self._curves))
        if not self._curves or (name := self._input(input)) not in self._curves:
            known = f"Only {listing(self._curves)} has one" if self._curves else "No input has one"
            raise ValueError(f"There is no such curve. {known}; give MISO nonlinear=[...].")
        return name

    def _slopes(self, input: str, level: float, points: Array) -> Array:
        """Return the slope of an input's curve at this level, for points along the last axis."""
        curve, places = self._curves[self._curved_input(input)]
        if not np.isfinite(level):
            raise ValueError(f"The operating point of {input!r} must be finite, not {level!r}.")
        self._check_range(input, np.array([level]))
        return curve.slope(level, points[..., places])

    def _check_ranges(self, record: Record) -> None:
        for name, (curve, _) in self._curves.items():
            experiments = self._replay.cleaned(record).experiments
            self._check_range(name, np.hstack([e.values[1 + curve.place] for e in experiments]))

    def _check_range(self, input: str, values: Array) -> None:
        low, *_, high = self._curves[input][0].knots
        beyond = np.nan_to_num(np.maximum(low - values, values - high))
        if beyond.max(initial=0) > _BEYOND * (high - low):
            warn(
                f"{input!r} reaches {number(values[beyond.argmax()])}, outside the range from "
                f"{number(low)} to {number(high)} on which its curve was fitted. The curve is "
                "continued as a straight line there, and its band does not allow for further bends."
            )

"""A test of whether the plant is linear, by what the prediction errors still follow.

Under a linear model they follow no function of the past. So they are regressed on bent copies of
each input, and on powers of the predicted output, as those would enter the prediction.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import chdtri

from bayes_netid.core.arrays import Array, convolved, delayed
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.prediction import first_part, leading_part, noise_spread
from bayes_netid.core.likelihood.signals import paths
from bayes_netid.core.parts.curve import has_middle, knots_for
from bayes_netid.core.simulation.transfer_functions import noise_filter

_HINGES = np.array([0.2, 0.4, 0.6, 0.8])
_CHANCE = 1e-5  # that a linear plant with a right model exceeds the limit
_MATERIAL = 0.03  # of the output's spread
_MOST = 0.7  # the share of all that is found, from which on the curves explain it
_POLES = (0.5, 0.8, 0.93, 0.98)  # of the linear terms that are not to pass for nonlinear ones


class Nonlinearity(NamedTuple):
    """Its ``size`` beside the output's spread, and the inputs whose curves explain much of it."""

    size: float
    inputs: tuple[int, ...] = ()
    is_explained: bool = False


class _Gain(NamedTuple):
    """The part of the errors that some columns explain, and whether that is beyond chance."""

    explained: Array
    is_clear: bool

    @property
    def squares(self) -> float:
        return float(self.explained @ self.explained)


def find_nonlinearity(at: Conditional, skipped: frozenset[int]) -> Nonlinearity | None:
    """Return a nonlinearity that is clear and matters. The ``skipped`` inputs get no new curve."""
    terms = _Terms(at)
    bent = {
        k: rows
        for k in range(len(at.problem.delays))
        if k not in skipped
        if len(rows := terms.bent(k))
    }
    general = terms.general()
    suspects = [k for k, rows in bent.items() if terms.gain(rows, terms.plain(k)).is_clear]
    if not (suspects or terms.gain(general, terms.plain(terms.main)).is_clear):
        return None

    linear = np.vstack([terms.linear(k) for k in {terms.main, *suspects}])
    chosen: list[int] = []
    for k in sorted(suspects, key=lambda k: -terms.gain(bent[k], linear).squares):
        gain = terms.gain(bent[k], np.vstack([linear, *(bent[i] for i in chosen)]))
        if gain.is_clear and terms.size(gain) > terms.material:
            chosen.append(k)
    curves = [bent[k] for k in chosen]
    whole = terms.gain(np.vstack([general, *curves]), linear)
    size = terms.size(whole)
    if not chosen:
        return Nonlinearity(size) if whole.is_clear and size > terms.material else None
    share = terms.gain(np.vstack(curves), linear).squares / whole.squares
    # In a steady state, a curve on the input can also stand in for one on the output.
    is_needed = terms.gain(np.vstack(curves), np.vstack([linear, general])).is_clear
    is_named = is_needed or share > _MOST
    return Nonlinearity(size, tuple(sorted(chosen)) * is_named, share > _MOST)


class _Terms:
    """The standardized prediction errors of a record's first part, and columns to explain them."""

    def __init__(self, at: Conditional) -> None:
        self._part, self._point, mean = first_part(at.problem), at.point, at.mean()
        self._errors = leading_part(at.problem, at.point, mean)[0]
        self._paths, self._filters = paths(at.problem, at.point), mean.filters
        filters = [own[:n] for own, n in zip(mean.filters, at.regression.lengths, strict=True)]
        states = [np.zeros(1)] * (at.problem.first_input - 1)
        self._taps = [np.append(1, -filters[0]), *states, *(-own for own in filters[1:])]
        self._inputs = np.hstack([segment.inputs for segment in self._part.segments])
        self._ends = np.cumsum([len(segment.output) for segment in self._part.segments])[:-1]
        self._spreads = noise_spread(self._part, at.point)
        level = np.vstack([np.ones(len(self._errors)), self._level_terms()])
        self._level = level / self._spreads  # which may have taken over a part of any curve
        self._plain = [
            self._through(k + 1, np.array([x, np.ones(len(x))])) for k, x in enumerate(self._inputs)
        ]
        driven = np.array([rows[0] for rows in self._plain])
        self.main, self._driven = (
            int(driven.var(axis=1).argmax()),
            driven.sum(axis=0).var() * len(self._errors),
        )
        # A coarse sensor's staircase is no fault of the plant.
        self.material = max(_MATERIAL, 2 * at.problem.noise.floor**0.5)

    def _level_terms(self) -> Array:
        pairs = zip(self._part.level_terms, self._part.readings, strict=True)
        return np.hstack([terms[:, readings] for terms, readings in pairs])

    def plain(self, k: int) -> Array:
        """Return the columns of an input's gain and of its level."""
        return self._plain[k]

    def linear(self, k: int) -> Array:
        """Do `plain`, with columns for an error in the module's linear dynamics too."""
        x = self._inputs[k]
        rows = [delayed(x, 1), *(lfilter([1 - pole], [1, -pole], x) for pole in _POLES)]
        return np.vstack([self._plain[k], self._through(k + 1, np.array(rows))])

    def bent(self, k: int) -> Array:
        """Return the columns of a piecewise linear curve on an input; none if it has two levels."""
        if not has_middle(x := self._inputs[k]):
            return np.empty((0, len(self._errors)))
        knots = knots_for(x, _HINGES)[:, None]
        return self._through(k + 1, np.maximum(x - knots, 0) - np.maximum(-knots, 0))

    def general(self) -> Array:
        """Return the columns of a curve on the output, and of a gain or a force that follows it."""
        outputs = np.concatenate([segment.output for segment in self._part.segments])
        read = np.flatnonzero(np.isfinite(outputs))
        z = np.interp(np.arange(len(outputs)), read, outputs[read] - self._errors * self._spreads)
        powers = np.array([z**2, z**3])
        fed_back = np.vstack([powers, z * self._inputs[self.main]])
        return np.vstack([self._through(0, powers), self._through(self.main + 1, fed_back)])

    def gain(self, columns: Array, known: Array) -> _Gain:
        """Regress the errors on columns beside ``known`` ones, with errors of any variance."""
        basis = _orthonormal(np.vstack([known, self._level]))
        own = _orthonormal(columns - columns @ basis.T @ basis, np.linalg.norm(columns, axis=1))
        if not len(own):
            return _Gain(0 * self._errors, False)
        effects = own @ self._errors
        leverages = (basis**2).sum(axis=0) + (own**2).sum(axis=0)
        left = (self._errors - basis @ self._errors @ basis - effects @ own) / (1 - leverages).clip(
            1e-3
        )
        robust = (own * left**2) @ own.T + 1e-12 * np.eye(len(own))
        statistic = min(effects @ np.linalg.solve(robust, effects), effects @ effects)
        return _Gain(effects @ own, bool(statistic > chdtri(len(own), _CHANCE)))

    def size(self, gain: _Gain) -> float:
        """Return what the explained errors come to in a free run, beside the output's spread.

        Without a free run, they are compared with the inputs' part in the prediction instead.
        """
        noise = noise_filter(self._part, self._point[None], self._filters[None]).trimmed()
        if self._part.is_whitened or np.abs(noise.poles()).max(initial=0) > 1 - self._part.margin:
            return float(np.sqrt(gain.squares / (self._driven + 1e-300)))
        pieces = np.split(gain.explained * self._spreads, self._ends)
        return float(np.hstack([noise.respond(piece)[0] for piece in pieces]).std())

    def _through(self, signal: int, rows: Array) -> Array:
        """Return what these rows would add to the errors in the place of a signal."""
        path, pieces = self._paths[signal], []
        for own, readings in zip(
            np.split(rows, self._ends, axis=1), self._part.readings, strict=True
        ):
            pieces.append(
                np.array([convolved(self._taps[path.row], x) for x in path(own)])[:, readings]
            )
        errors = np.hstack(pieces)
        if self._part.is_whitened:
            errors = self._part.whitening(self._point).innovations(errors)
        return errors / self._spreads


def _orthonormal(rows: Array, sizes: Array | None = None) -> Array:
    """Return a basis of the rows, without what is lost in rounding beside their ``sizes``."""
    rows = rows / ((np.linalg.norm(rows, axis=1) if sizes is None else sizes)[:, None] + 1e-300)
    values, vectors = np.linalg.eigh(rows @ rows.T)
    return (vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])).T @ rows

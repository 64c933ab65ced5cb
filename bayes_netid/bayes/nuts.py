"""The package's step method: PyMC's NUTS, which is told the posterior's modes and curvature."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.util import get_value_vars_from_user_vars

from bayes_netid.bayes import ops
from bayes_netid.bayes.jumps import Jumps
from bayes_netid.bayes.latent_blocks import WHITE
from bayes_netid.bayes.mass import Mass
from bayes_netid.bayes.model_density import ModelDensity
from bayes_netid.bayes.origin import origins
from bayes_netid.bayes.own_variables import OwnVariables, Point
from bayes_netid.bayes.peaks import scattered
from bayes_netid.bayes.survey import Survey, survey
from bayes_netid.core.arrays import Array
from bayes_netid.core.threads import single_threaded
from bayes_netid.support import compat
from bayes_netid.support.errors import listing

Statistics = list[dict[str, Any]]

_POSITION = "position"
_SETTLING = 10  # draws that a chain discards after it has been put into another mode


class NUTS(pm.NUTS):
    """The step method of `MISO.sample`, for any model that holds equations of `MISO.to_pymc`.

    Use it as ``pm.sample(step=bn.NUTS())``, once the model is complete and its data are set. It
    climbs from the empirical Bayes fit to the mode of the whole model, your own variables included.
    The chains start around that mode, and the curvature there is the first mass matrix. Where there
    are several modes, as with a dead time, Metropolis moves jump between them.

    Parameters
    ----------
    vars
        The variables to sample. The default is all continuous ones, and PyMC then finds other step
        methods for any discrete ones.
    model
        The model, if this is not called in its context.
    target_accept
        The default is 0.8, as in `MISO.sample`, or 0.9 for a model with latent impulse responses.
        Raise it towards 1 if there are divergences.
    initial_point, compile_kwargs, **options
        As for ``pm.NUTS``, for example ``max_treedepth``. The mass matrix cannot be given.
    """

    #: The user's model, and the names of its terms when the step method was made.
    _model_then: tuple[pm.Model, set[str]] | None = None

    def __init__(
        self,
        vars: Any = None,
        *,
        model: pm.Model | None = None,
        target_accept: float | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        model = pm.modelcontext(model)
        given = sorted(options.keys() & {"potential", "scaling", "is_cov"})
        if given:
            raise TypeError(f"bn.NUTS finds its own mass matrix, so it takes no {given[0]}.")
        equations = [OwnVariables(model, origin) for origin in origins(model).values()]
        variables = model.continuous_value_vars
        if vars is not None:
            variables = get_value_vars_from_user_vars(vars, model)

        if target_accept is None:
            is_latent = any(name in own.free for own in equations for name in WHITE)
            target_accept = 0.9 if is_latent else 0.8

        self._model_then = model, _terms_of(model)
        self._default = model.initial_point(random_seed=0)
        initial = initial_point or self._default
        density = ModelDensity(model, variables, initial, compile_kwargs or {})
        with single_threaded(), np.errstate(all="ignore"):
            found = survey(density, equations, initial)
        self._set_up(found, variables, target_accept=target_accept, **options)

    def _set_up(self, found: Survey, variables: list[Any], **options: Any) -> None:
        """Initialize PyMC's NUTS on an inner model, whose one variable is the position.

        Its log density is that of the survey, and its first mass matrix comes from the highest
        mode. The inner model lets NUTS move in other coordinates than those of the user's model.
        """
        self._density = found.density
        self._highest = found.peaks[0]
        self._jumps = Jumps(found.density, found.peaks)
        self._n_made = 0  # draws in this chain
        self._was_tuning = False  # in the last of them

        mode = self._highest.position
        root = self._highest.root
        options.setdefault("step_scale", 1.0)  # the mass matrix has made the posterior round
        with compat.interpreted(), pm.Model(model=None) as inner:
            position = pm.Flat(_POSITION, shape=len(mode))
            pm.Potential("density", ops.scalar("LogDensity", found.density, position, len(mode)))
            start = {_POSITION: mode}
            super().__init__(model=inner, potential=Mass(root), initial_point=start, **options)
        self.vars = variables  # by which `pm.sample` knows what is left for other step methods

    def step(self, point: Point) -> tuple[Point, Statistics]:
        """Make one draw."""
        with single_threaded(), np.errstate(all="ignore"):
            if self._n_made == 0:
                self._check_model_is_unchanged()
                point = self._first_point(point)
            position = self._density.position(point)
            if self._was_tuning and not self.tune:
                position = self._in_any_mode(position)
            position, statistics = self._draw(position)
        self._n_made += 1
        self._was_tuning = self.tune
        return self._density.values(position), statistics

    def reset_tuning(self, start: Any = None) -> None:
        """Begin a new chain."""
        super().reset_tuning(start)
        self._n_made = 0
        self._was_tuning = False

    def __getstate__(self) -> dict[str, Any]:
        self._check_model_is_unchanged()  # here, since a worker process gets no reference to check
        return vars(self) | {"_model_then": None}

    def _check_model_is_unchanged(self) -> None:
        """Refuse to sample a model that has gained terms, which the compiled density lacks."""
        if self._model_then is None:
            return
        model, known = self._model_then
        added = sorted(_terms_of(model) - known)
        if added:
            raise ValueError(
                f"The model got {listing(added)} after bn.NUTS() was made, which would ignore it. "
                "Make the step method once the model is complete."
            )

    def _in_any_mode(self, position: Array) -> Array:
        """Move a chain whose tuning has ended to a mode drawn by its mass, and let it settle there.

        The tuning makes no jumps, so without this all chains would begin in the highest mode.
        """
        start = self._jumps.dispersed(position, self.rng)
        if start is position:
            return position
        for _ in range(_SETTLING):
            start, _ = NUTS._draw(self, start)
        return start

    def _draw(self, position: Array) -> tuple[Array, Statistics]:
        """Make one transition: a jump between modes, unless tuning, and then a NUTS trajectory."""
        if not self.tune:  # the mass matrix is learnt in one mode
            position = self._jumps(position, self.rng)
        end, statistics = super().step({_POSITION: position})
        return end[_POSITION], statistics

    def _first_point(self, point: Point) -> Point:
        """Return a chain's first values: a draw near the mode, but for the user's ``initvals``."""
        self._density.position(point)  # this tells it the values of other step methods' variables
        near_mode = self._density.values(scattered(self._density, self._highest, self.rng))
        is_default = {name: np.allclose(point[name], self._default[name]) for name in point}
        return {name: near_mode[name] if is_default[name] else point[name] for name in point}


def _terms_of(model: pm.Model) -> set[str]:
    """Return the names of the terms of a model's density."""
    return {term.name for term in (*model.basic_RVs, *model.potentials)}

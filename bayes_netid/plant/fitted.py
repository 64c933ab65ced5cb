"""The record of a fitted plant: the fits of its outputs, and draws of all its modules together.

`PlantFit` holds one `FittedPlant`. What it can do is a function of that record: see `summary`,
`runs` and `export`. Throughout, ``u`` names an input and ``y`` an output.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.network.description import Edge
from bayes_netid.network.outcomes import Outcome, fits_of
from bayes_netid.plant import gains
from bayes_netid.plant.statement import FitKey, Layout
from bayes_netid.results.fitted import FittedEquation, estimated_module, plausible_modules
from bayes_netid.results.new_data.replay import Replay


class GainMatrix(NamedTuple):
    """A matrix of outputs by inputs: its ``estimate``, and its ``draws`` along a leading axis."""

    estimate: Array
    draws: Array


@dataclass(frozen=True, eq=False, repr=False)
class FittedPlant:
    """A plant's signals, and what became of each of its fits.

    The properties follow from the fields. Those that take work are computed once, when first used.

    Attributes
    ----------
    layout
        The inputs, the outputs, and the pairs of them that have a module.
    outcomes
        A parametric module is the target of a fit of its own, whose key is (input, output). The
        other modules into an output share one fit, whose key is (None, output).
    """

    layout: Layout
    outcomes: Mapping[FitKey, Outcome]

    def key_of(self, pair: Edge) -> FitKey:
        """Return the key of the fit that gives the module of an (input, output) pair."""
        _, y = pair
        return pair if pair in self.outcomes else (None, y)

    def fit_of(self, pair: Edge) -> FittedEquation:
        """Return the fit that gives the module of an (input, output) pair."""
        return self.fits[self.key_of(pair)]

    @cached_property
    def fits(self) -> dict[FitKey, FittedEquation]:
        """The fits that succeeded. There is at least one."""
        return fits_of(self.outcomes)

    @property
    def first_fit(self) -> FittedEquation:
        """One of the fits, for what they all have in common: the method and the record's time."""
        return next(iter(self.fits.values()))

    @cached_property
    def pairs(self) -> list[Edge]:
        """The (input, output) pairs whose modules could be fitted."""
        return [pair for pair in self.layout.pairs if self.key_of(pair) in self.fits]

    @property
    def errors(self) -> dict[Edge, str]:
        """The error message of each module whose fit failed, by (input, output)."""
        failed = [pair for pair in self.layout.pairs if pair not in self.pairs]
        return {pair: self.outcomes[self.key_of(pair)].error for pair in failed}

    @property
    def first_failure(self) -> str:
        """A clause that names the first module which failed, and its error. There must be one."""
        (u, y), error = next(iter(self.errors.items()))
        return f"{u} → {y} failed: {error}"

    @cached_property
    def whole_outputs(self) -> list[str]:
        """The outputs none of whose modules failed. It is an error if there is no such output."""
        incomplete = {y for _, y in self.errors}
        whole = [y for y in self.layout.outputs if y not in incomplete]
        if not whole:
            raise ValueError(f"No output has all of its modules, since {self.first_failure}")
        return whole

    @cached_property
    def predictors(self) -> dict[str, FitKey]:
        """For each output, the key of its *predictor*: the fit that gives its noise model.

        An output may have several fits. Its predictor is the one whose target has the most
        integrators, and among those the one with the least noise variance.
        """

        def merit(key: FitKey) -> tuple[int, float]:
            fit = self.fits[key]
            return fit.equation.structure.parametric.integrator, -fit.parameters.noise_variance

        best = {}
        for u, y in sorted(self.fits, key=merit):
            best[y] = (u, y)  # a better fit comes later, and replaces this one
        return {y: best[y] for y in self.layout.outputs if y in best}

    @cached_property
    def models(self) -> dict[str, Replay]:
        """The model that runs on data, for each of the `whole_outputs`.

        It is that of the output's fit in `predictors`. But a free run takes each module from the
        fit that gives that module, which may be another.
        """
        models = {}
        for y in self.whole_outputs:
            predictor = self.fits[self.predictors[y]]
            inputs = predictor.equation.structure.inputs
            if all(self.fit_of((u, y)) is predictor for u in self.layout.into(y)):
                models[y] = predictor.replay
            else:
                modules = tuple(self.modules[u, y] for u in inputs)
                models[y] = replace(predictor.replay, modules=modules)
        return models

    @cached_property
    def modules(self) -> dict[Edge, Transfers]:
        """The estimate of each module."""
        return {(u, y): estimated_module(self.fit_of((u, y)), u) for u, y in self.pairs}

    @cached_property
    def module_draws(self) -> dict[Edge, Transfers]:
        """The draws of each module. Row k of all of them together is draw k of the whole plant."""
        draws = {}
        for u, y in self.pairs:
            key = self.key_of((u, y))
            draws[u, y] = plausible_modules(self.fits[key], u).rows(self.draw_rows[key])
        return draws

    @property
    def draw_shape(self) -> tuple[int, int]:
        """The plant's numbers of chains and of draws per chain: the least that any fit has."""
        sizes = [fit.posterior.sizes for fit in self.fits.values()]
        return min(size["chain"] for size in sizes), min(size["draw"] for size in sizes)

    @cached_property
    def draw_rows(self) -> dict[FitKey, Indices]:
        """For each fit, the number of its own draw that goes into each draw of the whole plant."""
        return _joint_rows(self)

    @cached_property
    def why_no_relative_gains(self) -> str:
        """A clause that says why the plant has no relative gain array; empty if it has one."""
        if self.errors:
            return self.first_failure
        if gains.is_singular(self.layout, self.modules):
            return "the gain matrix is singular."
        return ""

    @cached_property
    def gain_matrices(self) -> dict[str, GainMatrix]:
        """The ``static_gain`` matrix, and the ``relative_gain`` array if there is one."""
        functions = {"static_gain": gains.static_gains}
        if not self.why_no_relative_gains:
            functions["relative_gain"] = gains.relative_gains
        return {
            name: GainMatrix(
                estimate=matrices(self.layout, self.modules)[0],
                draws=matrices(self.layout, self.module_draws),
            )
            for name, matrices in functions.items()
        }


def settling_samples(plant: FittedPlant) -> int:
    """Return the number of samples in which every module has settled."""
    return max(module.horizon() for module in plant.modules.values())


def _joint_rows(plant: FittedPlant) -> dict[FitKey, Indices]:
    """Match the draws of the separate fits, so that together they are draws of the whole plant.

    The outputs are independent. The modules into one output are not, if their inputs are
    correlated: what one gain has too much, another has too little. The output's predictor has that
    dependence. So, within each chain, the k-th smallest gain of any other fit is put beside the
    draw in which the predictor has its k-th smallest gain from the same input.
    """
    rng = np.random.default_rng(0)  # the plant's bands must not change from call to call
    chains, draws_per_chain = plant.draw_shape
    rows = {}
    for key, fit in plant.fits.items():
        n_draws = len(fit.draws.points)
        if fit.is_sampled:  # each draw keeps its chain, for ArviZ's diagnostics
            by_chain = np.arange(n_draws).reshape(fit.posterior.sizes["chain"], -1)
            rows[key] = by_chain[:chains, :draws_per_chain]
        else:  # all EB fits draw from one seed, so only shuffling makes them independent
            shuffled = rng.permutation(n_draws)[: chains * draws_per_chain]
            rows[key] = shuffled.reshape(chains, draws_per_chain)

    # A fit with several modules is matched by the gain of its last one.
    last_pairs = {plant.key_of(pair): pair for pair in plant.pairs}
    for key, (u, y) in last_pairs.items():
        predictor = plant.predictors[y]
        if key == predictor:
            continue
        own_gains = _slow_gains(plant.fits[key], u)[rows[key]]
        predictors_gains = _slow_gains(plant.fits[predictor], u)[rows[predictor]]
        by_rising_gain = np.take_along_axis(rows[key], own_gains.argsort(), axis=1)
        ranks = predictors_gains.argsort().argsort()
        rows[key] = np.take_along_axis(by_rising_gain, ranks, axis=1)
    return {key: by_chain.ravel() for key, by_chain in rows.items()}


def _slow_gains(fit: FittedEquation, input: str) -> Array:
    """Return draws of G(z) at z = exp(0.1 / n), where the longest segment has n samples.

    That is the module's gain for an input that grows exponentially, but very slowly. It is nearly
    the static gain G(1), but is finite for an integrator too.
    """
    rate = 0.1 / fit.equation.problem.longest
    angle = np.array([-1j * rate])  # z = exp(i · angle) = exp(rate)
    return plausible_modules(fit, input).at(angle)[:, 0].real

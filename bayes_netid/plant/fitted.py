"""The fits of a plant's outputs, and draws of all its modules together."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.network.description import Edge
from bayes_netid.network.outcomes import Outcome
from bayes_netid.plant.statement import Fit, Layout
from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.estimate import Estimate


class Modules(Mapping[Edge, Estimate]):
    """The result of each module that could be fitted, by (input, output)."""

    def __init__(self, layout: Layout, outcomes: Mapping[Fit, Outcome]) -> None:
        self._layout, self._outcomes = layout, dict(outcomes)
        self._results = {fit: o.result for fit, o in outcomes.items() if o.result is not None}
        self._pairs = [pair for pair in layout.pairs if self._fit_of(pair) in self._results]

    @property
    def inputs(self) -> list[str]:
        """The names of the inputs."""
        return list(self._layout.inputs)

    @property
    def outputs(self) -> list[str]:
        """The names of the outputs."""
        return list(self._layout.outputs)

    @property
    def dt(self) -> float:
        """The sampling interval."""
        return self._any.dt

    @property
    def errors(self) -> dict[Edge, str]:
        """Why each of the other modules has no result."""
        failed = (pair for pair in self._layout.pairs if pair not in self._pairs)
        return {pair: self._outcomes[self._fit_of(pair)].error for pair in failed}

    def __getitem__(self, pair: Edge) -> Estimate:
        try:
            u, y = pair = self._layout.pair(pair, "a plant's result")
        except ValueError as error:
            raise KeyError(str(error)) from None
        if pair not in self._pairs:
            cause = f"failed: {self.errors[pair]}" if pair in self.errors else "is absent."
            raise KeyError(f"The module {u} → {y} {cause}")
        return self._results[pair] if pair in self._results else self._result(pair)._of_input(u)

    def __iter__(self) -> Iterator[Edge]:
        return iter(self._pairs)

    def __len__(self) -> int:
        return len(self._pairs)

    def _fit_of(self, pair: Edge) -> Fit:
        return pair if pair in self._outcomes else (None, pair[1])

    def _result(self, pair: Edge) -> Estimate:
        return self._results[self._fit_of(pair)]

    @cached_property
    def _estimates(self) -> dict[Edge, Transfers]:
        return {pair: self._result(pair)._module(pair[0]) for pair in self}

    @property
    def _any(self) -> Estimate:
        return next(iter(self._results.values()))

    @property
    def _is_sampled(self) -> bool:
        return not isinstance(self._any, EmpiricalBayes)

    @cached_property
    def _whole_outputs(self) -> list[str]:
        """The outputs that have all of their modules. There must be one."""
        if whole := [y for y in self.outputs if not any(y == sink for _, sink in self.errors)]:
            return whole
        raise ValueError(f"No output has all of its modules, since {self._first_failure}")

    @property
    def _first_failure(self) -> str:
        return next((f"{u} → {y} failed: {error}" for (u, y), error in self.errors.items()), "")

    @cached_property
    def _predictors(self) -> dict[str, Estimate]:
        """For each output the fit that predicts it best, or one that holds its integrator."""
        ranked = sorted(
            self._results.items(),
            key=lambda item: (item[1]._equation.structure.integrator, -item[1].noise_variance),
        )
        best = {y: result for (_, y), result in ranked}
        return {y: best[y] for y in self.outputs if y in best}

    @property
    def _shape(self) -> tuple[int, int]:
        """The numbers of chains and of draws in each; an interrupted sampler may leave fewer."""
        sizes = [result._groups["posterior"].sizes for result in self._results.values()]
        return min(size["chain"] for size in sizes), min(size["draw"] for size in sizes)

    @cached_property
    def _rows(self) -> dict[Fit, Indices]:
        """Which of each fit's draws belongs to each draw of the whole plant.

        The outputs are independent. The modules into one output are not, if their inputs are
        correlated: what one gain has too much, another has too little. The output's predictor has
        that dependence, so the draws of each other fit are put in the order of its gains there.
        """
        rng, (chains, count), rows = np.random.default_rng(0), self._shape, {}
        for fit, result in self._results.items():
            size = len(result._draws.points)
            if self._is_sampled:  # each keeps its chain, for ArviZ's diagnostics
                places = np.arange(size).reshape(result._groups["posterior"].sizes["chain"], -1)
                rows[fit] = places[:chains, :count]
            else:  # every EB result draws from one seed
                rows[fit] = rng.permutation(size)[: chains * count].reshape(chains, count)
        guides = {
            y: next(f for f in rows if self._results[f] is r) for y, r in self._predictors.items()
        }
        for fit, (u, y) in {self._fit_of(pair): pair for pair in self}.items():
            if fit != guides[y]:
                own, guiding = (_slow_gains(self._results[f], u)[rows[f]] for f in (fit, guides[y]))
                rising = np.take_along_axis(rows[fit], own.argsort(), axis=1)
                rows[fit] = np.take_along_axis(rising, guiding.argsort().argsort(), axis=1)
        return {fit: places.ravel() for fit, places in rows.items()}

    @cached_property
    def _module_draws(self) -> dict[Edge, Transfers]:
        """A row of each module for each draw of the whole plant."""
        return {
            pair: self._result(pair)
            ._plausible_modules(pair[0])
            .rows(self._rows[self._fit_of(pair)])
            for pair in self
        }


def _slow_gains(result: Estimate, input: str) -> Array:
    """Return draws of the gain over a time far beyond the record: an integrator has one too."""
    rate = 0.1 / result._equation.problem.longest
    return result._plausible_modules(input).at(np.array([-1j * rate]))[:, 0].real

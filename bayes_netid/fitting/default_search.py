"""The default search of one equation, from its stated form to the fit that it chooses."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

from bayes_netid.checks.subject import Refits
from bayes_netid.choice.curves import choose_with_curves
from bayes_netid.choice.plausible import Plausible, plausible_fits
from bayes_netid.choice.procedure import Choice, choose
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import Optimum
from bayes_netid.core.threads import single_threaded
from bayes_netid.model.equation import Equation
from bayes_netid.model.imputation import IMPUTATIONS, Imputation, cleaned
from bayes_netid.model.innovations import fitted_taps, with_innovations
from bayes_netid.model.limits import most_lags
from bayes_netid.support import progress


@dataclass(frozen=True, eq=False)
class DefaultSearch:
    """The costly steps that depend on the data and the statement alone, in their order.

    Each is done once, when it is first needed. So all fits and samples of a `MISO` share them,
    whatever their priors, bounds or initial values.
    """

    stated: Equation
    unstated: Unstated

    # The record is completed.

    @cached_property
    def imputation(self) -> Imputation:
        """The model of the record that fills its holes and takes off its sensor noise."""
        stated = self.stated
        record = cleaned(stated.structure, stated.measured, stated.faults)
        return Imputation(stated.structure, record)

    @cached_property
    def noise_limits(self) -> Mapping[str, float]:
        """For each signal whose stated sensor noise is too large, the most that its data allow."""
        return self.imputation.overstated()

    @cached_property
    def _taps(self) -> list[Array | None]:
        """The coefficients of the filters that compute the ``innovations`` among the inputs.

        An innovation is the prediction error of a node that shares the output's noise. The list has
        the best estimate and then a draw for each imputation, or is [None] without innovations.
        """
        structure = self.stated.structure
        if not structure.innovations:
            return [None]
        return list(fitted_taps(structure, self.imputation.typical, IMPUTATIONS))

    @cached_property
    def imputed(self) -> Equation:
        """The stated equation, on the record with its holes filled and its innovations computed.

        Of the possible imputations it has one, `Imputation.typical`, on which the search runs.
        """
        progress.stage("imputing the record")
        with single_threaded():
            taps = self._taps[0]
            record = with_innovations(self.stated.structure, self.imputation.typical, taps)
            return self.stated.imputed(record, taps)

    @property
    def is_imputed(self) -> bool:
        """Whether there are `imputations`."""
        return self.imputation.is_uncertain or bool(self.stated.structure.innovations)

    def imputations(self, equation: Equation) -> Iterator[Problem]:
        """Yield an equation's problem for each imputation of the record; none if that is certain.

        They differ in their holes, in the sensor noise that was taken off, and in any innovations.
        """
        structure = self.stated.structure
        # Either list may be empty, and its typical value then serves for every imputation.
        for record, taps in zip_longest(self.imputation.imputations(), self._taps[1:]):
            record = with_innovations(structure, record or self.imputation.typical, taps)
            yield replace(equation.problem, segments=equation.segments_of(record))

    # The structure is chosen.

    @cached_property
    def _chosen(self) -> tuple[Choice, Optimum]:
        """The `choice` and the `optimum`, which one search finds together."""
        problem = self.imputed.problem
        with single_threaded():
            if problem.curves:
                return choose_with_curves(problem, self.unstated, most_lags(problem))
            choice = choose(problem, self.unstated, most_lags(problem))
            return choice, choice.optimum

    @property
    def choice(self) -> Choice:
        """The outcome of the search among structures, in which input curves are held fixed."""
        choice, _ = self._chosen
        return choice

    @property
    def optimum(self) -> Optimum:
        """The peak of the chosen model's evidence, with any curves fitted too."""
        _, optimum = self._chosen
        return optimum

    @cached_property
    def equation(self) -> Equation:
        """The equation with every choice made. If none is open, that needs no search."""
        structure = self.stated.structure
        # The fit itself settles a dead time's delay, a start at rest, and the size of a curve.
        is_open = structure.parametric.has_dead_time or structure.start.resting or structure.curves
        if self.unstated.is_empty and not is_open:
            return self.imputed
        return self.imputed.like(self.optimum.problem)

    # The choice is compared with others.

    @cached_property
    def plausible(self) -> list[Plausible]:
        """The weighted runner-up structures and rival optima. A fit of the free run has none."""
        if not self.choice.is_predictor:
            return []
        with single_threaded():
            return plausible_fits(self.choice)

    @cached_property
    def refits(self) -> Refits:
        """The tests of the chosen model that take further fits."""
        return Refits(self.equation, self.choice, self.unstated)

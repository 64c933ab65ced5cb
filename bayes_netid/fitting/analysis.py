"""A stated equation, and what the default search has found out about it."""

from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

from bayes_netid.choice import multirate
from bayes_netid.choice.kernel import converted, with_kernel
from bayes_netid.choice.procedure import Choice, choose
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.kernels import KERNELS
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import Effort, Optimum
from bayes_netid.core.search.length import with_enough_lags
from bayes_netid.core.search.multistart import full_effort, search
from bayes_netid.core.threads import single_threaded
from bayes_netid.core.uncertainty.prior import Prior
from bayes_netid.fitting import empirical
from bayes_netid.model.equation import Equation
from bayes_netid.model.imputation import IMPUTATIONS, Imputation, cleaned
from bayes_netid.model.innovations import fitted_taps, with_innovations
from bayes_netid.model.limits import most_lags
from bayes_netid.model.parameters import Parameters
from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.wording import choices, diagnostics
from bayes_netid.support import progress
from bayes_netid.support.errors import check_choice, check_count, check_positive


class Priors(NamedTuple):
    """The ``names`` of replaced priors, and what moves an optimum under them, which takes PyMC."""

    names: tuple[str, ...]
    apply: Callable[[Equation, Optimum, Effort], tuple[Optimum, Prior]]


@dataclass(frozen=True, eq=False)
class Analysis:
    """The work that every method of a `MISO` shares. It is done once, when it is first needed."""

    stated: Equation
    unstated: Unstated
    notes: tuple[str, ...] = ()  # what the network says against the module

    def fit(
        self,
        method: str = "auto",
        start: Parameters | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        priors: Priors | None = None,
    ) -> EmpiricalBayes:
        """Do the work of `MISO.fit`, without raising the warnings."""
        check_choice("method", method, ["auto", "em"])
        max_iter = None if max_iter is None else check_count("max_iter", max_iter, 1)
        if tol is not None and tol != 0:
            check_positive("tol", tol)
        if priors and method == "em":
            raise ValueError("The paper's EM takes no priors. Use method='auto' with them.")
        equation, optimum, checks, prior = self.equation, self.optimum, choices.Checks(), None
        with single_threaded():
            if method == "em":
                point = None if start is None else self._start(start)
                optimum = empirical.plain_em(equation, point, max_iter, tol)
            else:
                usual = full_effort(equation.problem)
                effort = Effort(max_iter or usual.max_iter, usual.tol if tol is None else tol)
                if start is not None or max_iter is not None or tol is not None:
                    optimum = self._searched(start, effort)
                checks = self._checks_at(optimum)
                if priors:
                    free, (optimum, prior) = optimum, priors.apply(equation, optimum, effort)
                    conflict = diagnostics.prior_notes(free, optimum, priors.names)
                    checks = checks._replace(notes=(*conflict, *checks.notes))
            reasons = self.choice, self.unstated
            imputations = self.imputations()
            result = empirical.to_result(
                equation, optimum, method, checks, *reasons, imputations, prior
            )
        return replace(result, _priors=priors.names) if priors else result

    def _checks_at(self, optimum: Optimum) -> choices.Checks:
        """Return the `checks`, unless a response is cut short: that fails every other check."""
        if optimum.converged and (short := empirical.length_notes(optimum, self.unstated.length)):
            return choices.Checks((*self.notes, *short), is_refuted=True)
        return self.checks

    def _searched(self, start: Parameters | None, effort: Effort) -> Optimum:
        """Search the chosen model anew, by way of the kernel that a default search begins with."""
        problem = self.equation.problem
        if start is not None:
            first = self.equation_for(start)
            optimum = search(first.problem, first.to_point(start), effort)
        else:
            optimum = search(replace(problem, kernel=self.stated.problem.kernel), effort=effort)
        if optimum.converged:
            optimum = with_enough_lags(optimum, problem.length, effort)
        return with_kernel(optimum, problem.kernel, effort)

    def equation_for(self, parameters: Parameters) -> Equation:
        """Return the equation under the kernel that these parameters are of, if none was stated."""
        equation = self.equation
        if not self.unstated.kernel or not isinstance(parameters, Parameters):
            return equation
        is_dc = parameters.kernel_correlation is not None
        if is_dc == (equation.structure.kernel == "dc"):
            return equation
        return equation.like(replace(equation.problem, kernel=KERNELS["dc" if is_dc else "tc"]))

    def _start(self, parameters: Parameters) -> Array:
        own = self.equation_for(parameters)
        return converted(own.to_point(parameters), own.problem, self.equation.problem)

    @cached_property
    def _imputation(self) -> Imputation:
        stated = self.stated
        return Imputation(
            stated.structure, cleaned(stated.structure, stated.measured, stated.faults)
        )

    @cached_property
    def imputed(self) -> Equation:
        """The stated equation of a typical completion of the record."""
        progress.stage("mending the record")
        with single_threaded():
            taps, structure = self._taps[0], self.stated.structure
            return self.stated.imputed(
                with_innovations(structure, self._imputation.typical, taps), taps
            )

    @cached_property
    def _taps(self) -> list[Array | None]:
        """The filters that make any derived inputs: the best ones, and then draws."""
        if not (structure := self.stated.structure).innovations:
            return [None]
        return list(fitted_taps(structure, self._imputation.typical, IMPUTATIONS))

    def imputations(self) -> Iterator[Problem]:
        """Yield the chosen problem in other plausible forms, if there are any.

        They have other completions of the record, other innovations and, for a rare output, other
        noise and poles.
        """
        problem, records = self.equation.problem, self._imputation.imputations()
        for version, record, taps in zip_longest(self._rare_versions, records, self._taps[1:]):
            if taps is not None:
                record = with_innovations(
                    self.stated.structure, record or self._imputation.typical, taps
                )
            segments = self.imputed.segments_of(record) if record else problem.segments
            yield replace(version or problem, segments=segments)

    @cached_property
    def _rare_versions(self) -> list[Problem]:
        return multirate.plausible(self.optimum) if self.stated.structure.colour else []

    @cached_property
    def single_imputation_notes(self) -> list[str]:
        """A warning for what sees one version alone, if the others would widen it much."""
        structure = self.stated.structure
        if not (self._imputation.is_uncertain or structure.colour or structure.innovations):
            return []
        with single_threaded():
            return diagnostics.imputation_notes(
                empirical.widening(self.optimum.at, self.imputations())
            )

    @cached_property
    def choice(self) -> Choice:
        """The default search, which settles what was left out and starts the sampler."""
        problem = self.imputed.problem
        with single_threaded():
            return choose(problem, self.unstated, most_lags(problem, self.unstated.length))

    @property
    def optimum(self) -> Optimum:
        """The peak of the chosen model's evidence."""
        return self.choice.optimum

    @cached_property
    def equation(self) -> Equation:
        """The equation with every choice made."""
        structure = self.stated.structure
        if not (any(astuple(self.unstated)) or structure.process or structure.colour):
            return self.imputed
        return self.imputed.like(self.optimum.problem)

    @cached_property
    def checks(self) -> choices.Checks:
        """What the data say against the model, however it is then fitted."""
        progress.stage("checking the model")
        with single_threaded():
            found = choices.checks(self.equation, self.choice, self.unstated)
            overstated = diagnostics.noise_notes(self._imputation.overstated())
        return found._replace(notes=(*self.notes, *overstated, *found.notes))

    @property
    def title(self) -> str:
        """What is being fitted, in a few words."""
        structure = self.stated.structure
        if structure.target is None:
            return f"the modules into {structure.output}"
        return f"{structure.target} → {structure.output}"

    @property
    def reasons(self) -> tuple[str, ...]:
        """A line for each choice that the data made."""
        return choices.reasons(self.equation.structure, self.choice, self.unstated)

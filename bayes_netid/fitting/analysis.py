"""The fits of one equation, each of which begins with its default search."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from bayes_netid.checks.catalogue import with_findings
from bayes_netid.checks.subject import Subject
from bayes_netid.choice.curves import with_curves
from bayes_netid.choice.plausible import between_structures
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.kernels import KERNELS
from bayes_netid.core.parts.modules import Poles
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.carrying import carried_point
from bayes_netid.core.search.climb import CLEAR, QUICK, Effort, Optimum, climb
from bayes_netid.core.search.multistart import Start, full_effort, highest_around, resumed, search
from bayes_netid.core.threads import single_threaded
from bayes_netid.core.uncertainty.prior import Prior
from bayes_netid.fitting import empirical
from bayes_netid.fitting.default_search import DefaultSearch
from bayes_netid.model.bounds import Bounds
from bayes_netid.model.equation import Equation
from bayes_netid.model.limits import expected_minutes
from bayes_netid.model.packing import parameters_of
from bayes_netid.model.parameters import Parameters, as_dict
from bayes_netid.results.fitted import FittedEquation
from bayes_netid.results.other_shapes import OtherShape
from bayes_netid.results.wording import differences, grounds
from bayes_netid.support.errors import check_choice, check_count, check_positive


class Priors(NamedTuple):
    """The user's priors, in a form that needs no import of PyMC here.

    Attributes
    ----------
    names
        The parameters whose priors were replaced.
    apply
        Climbs from an optimum of the evidence to the peak of the evidence times the priors. It
        returns that peak, and a Gaussian approximation of the priors there.
    """

    names: tuple[str, ...]
    apply: Callable[[Equation, Optimum, Effort], tuple[Optimum, Prior]]


@dataclass(frozen=True, eq=False)
class Analysis:
    """What the methods of a `MISO` fit and sample: an `equation`, and the `optimum` of that."""

    default: DefaultSearch
    notes: tuple[str, ...] = ()  # a `Network`'s warnings about this module, which each fit repeats
    bounds: Bounds = field(default_factory=Bounds)  # only a `BoundedAnalysis` has any

    @property
    def stated(self) -> Equation:
        """The equation as the user has stated it, with placeholders for what is `unstated`."""
        return self.default.stated

    @property
    def unstated(self) -> Unstated:
        """What the user has left to the data."""
        return self.default.unstated

    @property
    def equation(self) -> Equation:
        """The equation with every choice made."""
        return self.default.equation

    @property
    def optimum(self) -> Optimum:
        """The peak of that equation's evidence, where the sampler starts."""
        return self.default.optimum

    def fit(
        self,
        method: str = "auto",
        start: Parameters | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        priors: Priors | None = None,
    ) -> FittedEquation:
        """Fit by empirical Bayes, with the arguments of `MISO.fit`.

        No warning is raised here: they are returned as the ``notes`` of the fit.
        """
        check_choice("method", method, ["auto", "em"])
        max_iter = None if max_iter is None else check_count("max_iter", max_iter, 1)
        if tol is not None and tol != 0:
            check_positive("tol", tol)
        if priors and method == "em":
            raise ValueError("The paper's EM takes no priors. Use method='auto' with them.")
        if self.stated.problem.curves and method == "em":
            raise ValueError("The paper's EM has no step for a curve. Use method='auto' with it.")
        with single_threaded():
            if method == "em":
                return self._by_em(start, max_iter, tol)
            usual = full_effort(self.equation.problem)
            effort = Effort(max_iter or usual.max_iter, usual.tol if tol is None else tol)
            is_plain = start is None and max_iter is None and tol is None
            optimum = self.optimum if is_plain else self._searched(start, effort)
            return self._by_search(optimum, effort, priors)

    def _by_search(self, free: Optimum, effort: Effort, priors: Priors | None) -> FittedEquation:
        """Return the fit, with its uncertainty and its findings, from an optimum of the evidence.

        ``free`` is that optimum, found without priors. With ``priors``, the estimate first climbs
        from there to the peak of the evidence times those.
        """
        optimum = free
        prior = None
        subject = self.subject(free)
        if priors:
            optimum, prior = priors.apply(self.equation, free, effort)
            optimum = empirical.within_limits(optimum, prior, free.problem.limits)
            cost = free.at.value - optimum.at.value
            subject = replace(self.subject(optimum), priors=priors.names, prior_cost=cost)
        others = self.default.plausible if self._is_default(free) else []
        between = between_structures(self.default.choice.optimum, others)
        fit, errors = empirical.with_uncertainty(
            self.equation,
            optimum,
            "auto",
            self.imputations(),
            between_structures=between,
            prior=prior,
            prior_names=subject.priors,
            bounds=self.bounds,
        )
        # The other structures were fitted without priors or bounds. Where those matter, the result
        # does not mix them into its bands.
        if others and not priors and not errors.distribution.is_truncated:
            fit = replace(fit, other_shapes=self._other_shapes)
            errors = errors._replace(others=others)
        return with_findings(replace(fit, reasons=self.reasons), replace(subject, errors=errors))

    def subject(self, optimum: Optimum) -> Subject:
        """Return the `Subject` that the checks examine: this model at the given optimum."""
        return replace(self._bare_subject(optimum), refits=self.default.refits)

    def _bare_subject(self, optimum: Optimum) -> Subject:
        """Return the `subject` without the refits, which would take the default search to make."""
        return Subject(
            self.equation,
            optimum,
            self.unstated,
            noise_limits=self.default.noise_limits,
            flaws=self.notes,
        )

    def _is_default(self, optimum: Optimum) -> bool:
        """Whether an optimum has converged within one standard error of the default search's θ."""
        return optimum.converged and self.default.optimum.distance(optimum.at.point) < 1

    @cached_property
    def _other_shapes(self) -> tuple[OtherShape, ...]:
        """The runner-up structures and rival optima, each as an equation, a point and a weight.

        They were fitted with any input curves held fixed, so here they get the chosen fit's curves.
        """
        problem = replace(self.default.imputed.problem, curves=self.optimum.problem.curves)
        others = []
        for own, point, weight in self.default.plausible:
            if problem.curves:
                own, point = with_curves(own, point, problem, self.optimum.at.coordinates.curves)
            others.append(OtherShape(self.equation.like(own), point, weight))
        return tuple(others)

    def _by_em(
        self, start: Parameters | None, max_iter: int | None, tol: float | None
    ) -> FittedEquation:
        """Fit by the paper's EM algorithm.

        Its stopping rule is also met where it merely makes slow progress. So a quasi-Newton climb
        goes on from its end, and the fit counts as stalled if that, or the default search, finds a
        clearly higher evidence. The estimate is EM's own in either case.
        """
        point = None if start is None else self.start_point(start)
        optimum = empirical.plain_em(self.equation, point, max_iter, tol)
        has_choices = not self.unstated.is_empty
        shortfall = 0.0  # of the log evidence, from the highest that a climb finds
        if optimum.converged:
            ends = [climb(Evidence(optimum.problem, ROUGH), optimum.at.point, QUICK)]
            if has_choices:
                ends.append(self.optimum)
            shortfall = max(end.at.value for end in ends) - optimum.at.value
            if shortfall >= CLEAR:
                optimum = replace(optimum, converged=False, stalled=True)
        fit, errors = empirical.with_uncertainty(self.equation, optimum, "em", self.imputations())
        if has_choices:
            fit = replace(fit, reasons=self.reasons)
        subject = replace(self._bare_subject(optimum), errors=errors, shortfall=shortfall)
        return with_findings(fit, subject)

    def _searched(self, start: Parameters | None, effort: Effort) -> Optimum:
        """Maximize the chosen model's evidence again, with the user's ``start`` or ``effort``.

        Without a start, it begins at the non-parametric fit or, with curves or for a fit of the
        free run, at the default optimum. If it converges below that, it goes on from there.
        """
        problem = self.equation.problem
        if start is not None:
            starts = [Start(self.start_point(start))]
        elif problem.curves or not self.default.choice.is_predictor:
            starts = [Start(self.optimum.at.point)]
        else:
            starts = self.default.choice.search.fresh_starts(problem)
        optimum = search(problem, starts, effort)
        if optimum is None:
            raise ValueError("The evidence is zero at this start. Its target must be stable.")
        optimum = highest_around(optimum, effort)
        is_lower = optimum.converged and optimum.at.value < self.optimum.at.value - effort.tol
        if start is None and is_lower:
            return resumed(problem, self.optimum, effort)
        return optimum

    def located(self, parameters: Parameters) -> tuple[Equation, Array]:
        """Return the equation under which to evaluate the user's parameters, and their point in it.

        It is the chosen equation. But where the kernel or the modules' poles were not stated, it
        has those that the parameters imply. A shared pole, a parameter of the noise model or a
        level that they leave out gets its fitted value.
        """
        equation = self.equation
        if isinstance(parameters, Parameters):  # anything else is refused by to_point
            equation = self._equation_of(parameters)
            parameters = self._completed(parameters, equation)
        return equation, equation.to_point(parameters)

    def _equation_of(self, parameters: Parameters) -> Equation:
        """Return the chosen equation, but with the kernel and poles that these parameters imply."""
        equation = self.equation
        is_dc = parameters.kernel_correlation is not None
        if self.unstated.kernel and is_dc != (equation.structure.modules.kernel == "dc"):
            kernel = KERNELS["dc" if is_dc else "tc"]
            equation = equation.like(equation.problem.with_modules(kernel=kernel))
        lacks_the_poles = equation.structure.modules.own_poles and parameters.module_poles is None
        if self.unstated.pole and lacks_the_poles:
            equation = equation.like(equation.problem.with_modules(poles=Poles.NONE))
        return equation

    def _completed(self, parameters: Parameters, equation: Equation) -> Parameters:
        """Give parameters the fitted values of the optional ones that they leave out."""
        values = as_dict(parameters)
        optional = [
            declared.name
            for declared in equation.problem.declarations
            if declared.default is None and "filter" not in declared.dims
        ]
        missing = [name for name in optional if name not in values]
        if not missing:
            return parameters
        fitted = self.equation.to_values(self.optimum.at.point)
        return parameters_of(values | {name: fitted[name] for name in missing})

    def start_point(self, parameters: Parameters) -> Array:
        """Return the user's starting parameters as a point of the chosen equation."""
        own, point = self.located(parameters)
        problem = self.equation.problem
        start = carried_point(point, own.problem, problem)
        if problem.n_poles > own.problem.n_poles:
            # The user's hyperparameters are for modules without poles, so only θ and σ̄² are kept.
            after_noise_variance = slice(problem.n_theta + 1, None)
            start[after_noise_variance] = self.optimum.at.point[after_noise_variance]
        return start

    def imputations(self) -> Iterator[Problem]:
        """Yield the `equation`'s problem for each imputation of the record, if it has any."""
        return self.default.imputations(self.equation)

    @cached_property
    def pymc_notes(self) -> list[str]:
        """How the PyMC model of this equation differs from what `fit` reports."""
        notes = [differences.WHITE_NOISE] if self.equation.problem.noise.is_nominal else []
        if self.default.is_imputed:
            with single_threaded():
                widening = empirical.widening(self.optimum.at, self.imputations())
            notes.append(differences.single_imputation(widening))
        return notes

    @property
    def title(self) -> str:
        """A name for the line of progress, such as "u → y", with the expected time if long."""
        structure = self.stated.structure
        minutes = expected_minutes(self.stated.problem)
        cost = f", which takes roughly {minutes} min at this size" if minutes else ""
        if structure.target is None:
            return f"the modules into {structure.output}{cost}"
        return f"{structure.target} → {structure.output}{cost}"

    @property
    def reasons(self) -> tuple[str, ...]:
        """A line for each choice that the data made."""
        return grounds.reasons(self.equation.structure, self.default.choice, self.unstated)

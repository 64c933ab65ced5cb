"""The table of a fitted equation's parameters, and the summary that the user reads."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_netid.results.bands import quantiles
from bayes_netid.results.empirical_bayes import Laplace
from bayes_netid.results.fitted import (
    FittedEquation,
    estimated_module,
    module_draws,
    plausible_modules,
)
from bayes_netid.results.posterior import FIXED, Chains
from bayes_netid.results.responses import static_gain
from bayes_netid.results.wording import report
from bayes_netid.results.wording.report import Facts, Report, Summary, labelled_once, number
from bayes_netid.support.errors import check_probability

#: A mode cannot be told from an integrator if the record lasts for less than so many of its time
#: constants. It decays by only a quarter in that time.
_INTEGRATOR = 0.3
#: Other structures are mentioned once they have this weight in the bands.
_NOTABLE_WEIGHT = 0.1


def parameter_table(fit: FittedEquation, prob: float) -> pd.DataFrame:
    """Return a row for each entry of θ and for σ̄². Chains add their diagnostics to the columns."""
    lower, upper = fit.inference.intervals(check_probability(prob)).T
    columns = {
        "estimate": np.append(fit.parameters.theta, fit.parameters.noise_variance),
        "sd": fit.inference.standard_deviations(),
        "lower": lower,
        "upper": upper,
    }
    if isinstance(fit.inference, Chains):
        columns |= fit.inference.main_mixing
    names = [*fit.equation.problem.target.names, "noise_variance"]
    return pd.DataFrame(columns, pd.Index(names, name="parameter"))


def summarize(fit: FittedEquation, prob: float) -> Summary:
    """Describe the model, how it was fitted and its modules, above the table and the warnings."""
    structure = fit.equation.structure
    model = report.describe(fit.equation, fitted=fit.parameters)
    facts = [*model.facts, *labelled_once("chosen", fit.reasons)]
    if isinstance(fit.inference, Chains):
        facts += _sampling_facts(fit.inference)
    else:
        facts += _search_facts(fit.inference, sum(shape.weight for shape in fit.other_shapes))
    if structure.target is None:
        gains = [f"{name}: {gain_with_band(fit, name, prob)}" for name in structure.inputs]
        facts += labelled_once("static gain", gains)
    else:
        facts += target_facts(fit, structure.target, prob)
    facts += _instability_facts(fit)
    facts += labelled_once("remarks", fit.remarks)
    return summary_of(model.title, facts, parameter_table(fit, prob), fit.notes, prob)


def summary_of(
    title: str, facts: Facts, table: pd.DataFrame, notes: Sequence[str], prob: float
) -> Summary:
    """Return a summary in whose table the limits are headed by their percentiles."""
    percentiles = {"lower": f"{50 - 50 * prob:.4g}%", "upper": f"{50 + 50 * prob:.4g}%"}
    return Summary.of(Report(title, facts, table.rename(columns=percentiles), notes))


def target_facts(fit: FittedEquation, input: str, prob: float) -> Facts:
    """Describe the target, which is the module from ``input``: by G(s), or by its polynomials."""
    equation = fit.equation
    target = equation.problem.target
    theta = fit.parameters.theta
    if target.is_continuous:
        values = dict(zip(target.names, theta, strict=True))
        return [("G(s)", report.process(values, target.n_integrators))]

    stability = "stable" if target.is_stable(equation.core_theta(theta)) else "unstable"
    if target.integrator:
        stability = f"{report.integrators(target.n_integrators)}, and otherwise {stability}"
    elif _is_near_an_integrator(fit, input):
        stability += ", but too near an integrator to tell"
    module = estimated_module(fit, input)
    return [
        ("B(q)", report.polynomial(module.numerators[0], module.delay)),
        ("F(q)", report.polynomial(module.denominators[0], 0)),
        ("poles", f"{report.root_list(module.poles()[0]) or 'none'}: {stability}"),
        ("zeros", report.root_list(module.zeros()[0]) or "none"),
        ("static gain", gain_with_band(fit, input, prob)),
    ]


def gain_with_band(fit: FittedEquation, input: str, prob: float) -> str:
    """Return the text of a module's static gain, with its band or the reason that it has none."""
    structure = fit.equation.structure
    gain = number(static_gain(fit, input))
    stated_gains = dict(structure.gains)  # by the input's number
    if structure.inputs.index(input) in stated_gains:
        return f"{gain}, as stated"
    n_integrators = fit.equation.problem.target.n_integrators
    if n_integrators:
        per_sample = estimated_module(fit, input).final_derivative(n_integrators)[0]
        kind = "a slope" if n_integrators == 1 else "an acceleration"
        size = number(per_sample / fit.equation.dt**n_integrators)
        return f"none: a unit step ends on {kind} of {size}"

    # The gain is B(1) / F(1), so it has no bound if F(1) may be zero.
    denominators_at_one = module_draws(fit, input).denominators.sum(axis=1)
    lowest, highest = quantiles(denominators_at_one[:, None], prob)[0]
    if lowest <= 0 <= highest or _is_near_an_integrator(fit, input):
        return f"{gain}, but unbounded: the module may hold an integrator"

    lower, upper = quantiles(plausible_modules(fit, input).static_gain()[:, None], prob)[0]
    text = f"{gain}, {prob:.0%} band {number(lower)} to {number(upper)}"
    if structure.modules.shared_pole and input != structure.target:
        is_pole_fixed = np.ptp(fit.equation.problem.poles(fit.draws.points)) == 0
        if is_pole_fixed:
            text += ", if the shared pole is right"
    return text


def _is_near_an_integrator(fit: FittedEquation, input: str) -> bool:
    """Whether a module has a pole so near one that its mode hardly changes over the record."""
    poles = fit.replay.free_run.poles[fit.equation.structure.inputs.index(input)]
    time_constants_in_record = np.abs(poles - 1) * fit.equation.problem.longest
    return bool((time_constants_in_record < _INTEGRATOR).any())


def _instability_facts(fit: FittedEquation) -> Facts:
    """Say so if the non-parametric modules, which share their denominator, are unstable."""
    non_parametric = fit.equation.structure.filters[1:]  # the first filter is the output's
    if not non_parametric:
        return []
    radius = fit.replay.free_run.radii[-1]  # the last module is one of them
    if radius >= 1:
        modules = f"the non-parametric modules ({', '.join(map(str, non_parametric))})"
        return [("unstable", f"{modules} share a pole of modulus {radius:.4g}")]
    return []


def _search_facts(laplace: Laplace, weight_of_others: float) -> Facts:
    """Say how an EB estimate was made, and what weight other structures have in its bands."""
    method = "plain EM" if laplace.method == "em" else "empirical Bayes"
    if laplace.priors:
        method += f" under priors on {', '.join(laplace.priors)}"
    outcome = "converged" if laplace.converged else "not converged"
    n_iterations = len(laplace.history["stage"]) - 1  # the first row is the start
    iterations = "1 iteration" if n_iterations == 1 else f"{n_iterations} iterations"
    facts = [
        ("method", f"{method}, {outcome} after {iterations}"),
        ("log evidence", f"{laplace.log_evidence:.2f}"),
    ]
    if weight_of_others >= _NOTABLE_WEIGHT:
        bands = f"those of the responses give other structures a weight of {weight_of_others:.2f}"
        facts.append(("bands", bands))
    if laplace.imputations:
        pooling = f"multiple: fits to {laplace.imputations} imputations, pooled by Rubin's rules"
        facts.append(("imputation", pooling))
    return facts


def _sampling_facts(chains: Chains) -> Facts:
    """Say how the draws of a full posterior were made."""
    draws = chains.groups["posterior"]
    statistics = chains.statistics
    run = f"{draws.sizes['chain']} chains of {draws.sizes['draw']} draws"
    if "diverging" in statistics:
        # Samplers differ in their name for the tree's depth, and only NUTS builds trees.
        tree_depths = statistics.get("tree_depth", statistics.get("depth", 0))
        sampler = "NUTS" if np.all(tree_depths) else "Hamiltonian Monte Carlo"
        method = f"full posterior by {sampler}, {run}, {chains.divergences} divergences"
    else:
        method = f"full posterior, {run}"

    facts = [("method", method)]
    if chains.imputations == 1:
        facts.append(("imputation", "single: the draws take one imputation of the record as known"))
    elif chains.imputations:
        pooling = f"separate chains on {chains.imputations} imputations of the record"
        facts.append(("imputation", f"multiple: the draws pool {pooling}"))
    if FIXED in draws.attrs:
        facts.append(("held fixed", draws.attrs[FIXED]))
    return facts

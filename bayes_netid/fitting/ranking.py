"""Fitting a grid of candidate structures, and putting them in order."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayes_netid.choice.procedure import Choice, choose
from bayes_netid.choice.score import theta_penalty
from bayes_netid.choice.simulation import held_out_fit
from bayes_netid.core.parts.kernels import KERNELS
from bayes_netid.core.parts.modules import Poles
from bayes_netid.fitting.analysis import Analysis
from bayes_netid.model.equation import Equation
from bayes_netid.model.limits import most_lags
from bayes_netid.model.process import Process
from bayes_netid.model.statement import check_physics, check_process
from bayes_netid.model.structure import Structure
from bayes_netid.support.errors import check_choice, check_count
from bayes_netid.support.progress import stage, unstaged

#: One value to try, several, or None to keep the model's own.
Candidates = int | Iterable[int] | None


def candidates(
    base: Structure,
    nb: Candidates,
    nf: Candidates,
    delay: Candidates | Mapping[str, Candidates],
    kernel: str | Iterable[str] | None,
    process: Process | Iterable[Process] | None,
) -> list[Structure]:
    """Return ``base`` with every combination of the given values."""
    has_orders = nb is not None or nf is not None
    if has_orders and (process is not None or base.parametric.process):
        raise ValueError("A process takes the place of nb and nf: rank one or the other.")
    if base.target is None and (has_orders or process is not None):
        raise ValueError("Without a target there are no orders to rank, only delays and kernels.")
    all_delays = _delay_candidates(base, delay)
    is_delay_stated = base.target in delay if isinstance(delay, Mapping) else delay is not None
    combinations = itertools.product(
        _values("nb", nb, base.parametric.nb),
        _values("nf", nf, base.parametric.nf),
        all_delays,
        _values("kernel", kernel, base.modules.kernel),
        _values("process", process, base.parametric.process),
    )
    structures = []
    for own_nb, own_nf, own_delays, own_kernel, own_process in combinations:
        check_choice("kernel", own_kernel, KERNELS)
        structure = (
            replace(base, delays=tuple(check_count("delay", lag, 0) for lag in own_delays))
            .with_parametric(
                nb=check_count("nb", own_nb, min(base.parametric.nb, 1)),
                nf=check_count("nf", own_nf, 0),
            )
            .with_modules(kernel=own_kernel)
        )
        if own_process is not None:
            structure = _as_process(structure, own_process, is_delay_stated)
        check_physics(structure, has_orders=True)
        structures.append(structure)
    return structures


def _delay_candidates(
    base: Structure, delay: Candidates | Mapping[str, Candidates]
) -> list[tuple[Any, ...]]:
    """Return each combination of delays to try, with an entry for every input."""
    if isinstance(delay, Mapping):
        for name in delay:
            check_choice("A name in delay", name, base.inputs)
        by_input = [
            _values(f"delay of {name!r}", delay.get(name), own)
            for name, own in zip(base.inputs, base.delays, strict=True)
        ]
        return list(itertools.product(*by_input))
    if base.target is None and delay is not None:
        return [(lag,) * len(base.inputs) for lag in _values("delay", delay, None)]
    first_delay, *other_delays = base.delays
    return [(lag, *other_delays) for lag in _values("delay", delay, first_delay)]


def base_of(analysis: Analysis) -> Structure:
    """Return the structure that `MISO.rank` varies.

    It is the chosen one, but with the stated noise model. So it has the kernel and the poles of the
    best predictor, and not those of any fit under white noise that replaced it.
    """
    stated = analysis.stated.structure
    predictor = analysis.default.choice.predictor.problem
    chosen = analysis.default.imputed.like(analysis.default.choice.optimum.problem).structure
    like_predictor = chosen.with_modules(
        shared_pole=stated.modules.shared_pole,
        own_poles=predictor.modules.poles is Poles.OWN,
        kernel=predictor.kernel.name,
    )
    return like_predictor.with_noise(name=stated.noise.name)


def ranked(analysis: Analysis, structures: list[Structure]) -> pd.DataFrame:
    """Fit each structure to the analysis's record, and return the table of `MISO.rank`."""
    stated = analysis.default.imputed
    unstated = analysis.unstated.for_stated_shape()
    equations = [Equation.build(s, stated.record, stated.problem.length) for s in structures]
    other_inputs = range(1, len(stated.structure.inputs))
    varied = [k for k in other_inputs if len({s.delays[k] for s in structures}) > 1]
    rows = []
    for number, equation in enumerate(equations, 1):
        stage(f"candidate {number} of {len(equations)}")
        problem = equation.problem
        fitted = analysis.optimum.at
        if problem.curves:  # every candidate gets the fitted ones
            problem = replace(problem, curves=fitted.problem.curves)
            problem = problem.behind_curves(fitted.coordinates.curves)
        with unstaged():
            choice = choose(problem, unstated, most_lags(problem))
        structure = equation.structure.like(choice.optimum.problem)
        row = _structure_columns(structure, varied, with_noise=unstated.simulation)
        rows.append(row | _score_columns(choice, stated.log_jacobian))
    criterion = "simulation_fit" if unstated.simulation else "score"
    table = pd.DataFrame(rows).sort_values(criterion, ascending=False, ignore_index=True)
    shares = np.nan if unstated.simulation else softmax(table["score"].to_numpy())
    table.insert(len(table.columns) - 1, "probability", shares)
    return table


def _structure_columns(
    structure: Structure, varied: list[int], *, with_noise: bool
) -> dict[str, Any]:
    """Return the columns of the table that say which structure a candidate has.

    ``varied`` has the places of the other inputs whose delays differ among the candidates.
    """
    columns: dict[str, Any]
    if structure.parametric.process:
        columns = {"process": structure.parametric.process}
    else:
        columns = {"nb": structure.parametric.nb, "nf": structure.parametric.nf}
    columns["delay"] = structure.delays[0]
    for k in varied:
        columns[f"delay_{structure.inputs[k]}"] = structure.delays[k]
    columns["kernel"] = structure.modules.kernel
    if with_noise:
        columns["noise"] = structure.noise.name
    return columns


def _score_columns(choice: Choice, log_jacobian: float) -> dict[str, Any]:
    """Return the columns of the table that say how well a candidate fits.

    ``log_jacobian`` takes a log evidence from the scaled signals to the user's units.
    """
    optimum = choice.optimum
    return {
        "converged": optimum.converged,
        "log_evidence": optimum.at.value + log_jacobian,
        "score": optimum.at.value - theta_penalty(optimum.problem) + log_jacobian,
        "simulation_fit": choice.free_runs[0] if choice.free_runs else held_out_fit(optimum),
    }


def _as_process(structure: Structure, process: Process, is_delay_stated: bool) -> Structure:
    """Return the structure with this process as its target, and with a delay that suits it.

    A ``delay`` that was given to `MISO.rank` stays. Otherwise the whole samples that came from the
    delay of a polynomial target, or from a fitted dead time, are taken off. That leaves the 0 or 1
    sample of the input's hold, and the process finds any dead time for itself.
    """
    delay = structure.delays[0]
    stated = {structure.target: delay} if is_delay_stated else None
    check_process(process, structure.target, None, None, stated, structure.parametric.integrator)
    if not is_delay_stated:
        if structure.parametric.process is None:
            delay = min(delay, 1)
        elif structure.parametric.has_dead_time:
            delay = structure.parametric.hold
    delays = (delay, *structure.delays[1:])
    return (
        replace(structure, delays=delays).with_parametric(hold=min(delay, 1)).with_process(process)
    )


def _values(name: str, given: Any, otherwise: Any) -> list[Any]:
    """Return the distinct candidates of an argument, which may be one value, several or None."""
    if given is None:
        return [otherwise]
    are_several = isinstance(given, Iterable) and not isinstance(given, str)
    values = list(given) if are_several else [given]
    if not values:
        raise ValueError(f"{name} lists no candidates.")
    return list(dict.fromkeys(values))

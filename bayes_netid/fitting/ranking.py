"""Fitting a grid of candidate structures, and putting them in order."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayes_netid.choice.procedure import choose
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
    if has_orders and (process is not None or base.process):
        raise ValueError("A process takes the place of nb and nf: rank one or the other.")
    if base.target is None and (has_orders or process is not None):
        raise ValueError("Without a target there are no orders to rank, only delays and kernels.")
    if isinstance(delay, Mapping):
        for name in delay:
            check_choice("A name in delay", name, base.inputs)
        each = (
            _values(f"delay of {n!r}", delay.get(n), d)
            for n, d in zip(base.inputs, base.delays, strict=True)
        )
        delays = list(itertools.product(*each))
    elif base.target is None and delay is not None:
        delays = [(d,) * len(base.inputs) for d in _values("delay", delay, None)]
    else:
        delays = [(d, *base.delays[1:]) for d in _values("delay", delay, base.delays[0])]

    structures = []
    grid = _values("nb", nb, base.nb), _values("nf", nf, base.nf), delays
    kinds = _values("kernel", kernel, base.kernel), _values("process", process, base.process)
    for b, f, lags, name, form in itertools.product(*grid, *kinds):
        check_choice("kernel", name, KERNELS)
        b, f = check_count("nb", b, min(base.nb, 1)), check_count("nf", f, 0)
        checked = tuple(check_count("delay", lag, 0) for lag in lags)
        structure = replace(base, nb=b, nf=f, delays=checked, kernel=name)
        if form is not None:
            is_stated = base.target in delay if isinstance(delay, Mapping) else delay is not None
            structure = _as_process(structure, form, is_stated)
        check_physics(structure, has_orders=True)
        structures.append(structure)
    return structures


def base_of(analysis: Analysis) -> Structure:
    """Return the structure with the data's choices, but for the noise model, which stays open."""
    stated, choice = analysis.stated.structure, analysis.choice
    chosen = analysis.imputed.like(choice.optimum.problem).structure
    kernel = choice.predictor.problem.kernel.name
    module_poles = choice.predictor.problem.modules.poles is Poles.OWN
    chosen = replace(chosen, shared_pole=stated.shared_pole, module_poles=module_poles)
    return replace(chosen, kernel=kernel, noise=stated.noise)


def ranked(analysis: Analysis, structures: list[Structure]) -> pd.DataFrame:
    """Fit each structure to the analysis's record, and return the table of `MISO.rank`."""
    stated, unstated = analysis.imputed, analysis.unstated.for_stated_shape()
    equations = [Equation.build(s, stated.record, stated.problem.length) for s in structures]
    varied = [len(set(lags)) > 1 for lags in zip(*(s.delays for s in structures), strict=True)]
    rows = []
    for number, equation in enumerate(equations, 1):
        stage(f"candidate {number} of {len(equations)}")
        problem, fitted = equation.problem, analysis.optimum.at
        if problem.curves:  # every candidate gets the fitted ones
            problem = replace(problem, curves=fitted.problem.curves)
            problem = problem.behind_curves(fitted.coordinates.curves)
        most = most_lags(problem)
        with unstaged():
            choice = choose(problem, unstated, most)
        optimum = choice.optimum
        structure = equation.structure.like(optimum.problem)
        orders = {"nb": structure.nb, "nf": structure.nf}
        delays = zip(structure.inputs, structure.delays, varied, strict=True)
        rows.append(
            {
                **({"process": structure.process} if structure.process else orders),
                "delay": structure.delays[0],
                **{f"delay_{name}": lag for name, lag, varies in list(delays)[1:] if varies},
                "kernel": structure.kernel,
                **({"noise": structure.noise} if unstated.simulation else {}),
                "converged": optimum.converged,
                "log_evidence": optimum.at.value + stated.log_jacobian,
                "score": optimum.at.value - theta_penalty(optimum.problem) + stated.log_jacobian,
                "simulation_fit": choice.free_runs[0]
                if choice.free_runs
                else held_out_fit(optimum),
            }
        )
    criterion = "simulation_fit" if unstated.simulation else "score"
    table = pd.DataFrame(rows).sort_values(criterion, ascending=False, ignore_index=True)
    shares = np.nan if unstated.simulation else softmax(table["score"].to_numpy())
    table.insert(len(table.columns) - 1, "probability", shares)
    return table


def _as_process(structure: Structure, process: Process, is_stated: bool) -> Structure:
    """Give a candidate this process. A delay that was found is its to find again."""
    delay, old = structure.delays[0], structure.process
    stated = {structure.target: delay} if is_stated else None
    check_process(process, structure.target, None, None, stated, structure.integrator)
    if not is_stated and (old is None or structure.has_dead_time):
        delay = structure.hold if old else min(delay, 1)
    delays = (delay, *structure.delays[1:])
    return replace(structure, hold=min(delay, 1), delays=delays).with_process(process)


def _values(name: str, given: Any, otherwise: Any) -> list[Any]:
    if given is None:
        return [otherwise]
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not values:
        raise ValueError(f"{name} lists no candidates.")
    return list(dict.fromkeys(values))

"""The warning for a statement that the data contradict, which names a better value."""

from dataclasses import replace
from typing import Any

from bayes_netid.choice.loop import Fit
from bayes_netid.choice.simulation import free_run_of
from bayes_netid.model.equation import Equation
from bayes_netid.model.structure import Structure
from bayes_netid.results.wording.causes import Finding


def worded(equation: Equation, stated: Fit, better: Fit) -> str:
    """Say which statement the ``better`` structure contradicts, and what to state instead."""
    return Finding.CONTRADICTION.note(_text(equation, stated, better))


def _text(equation: Equation, stated: Fit, better: Fit) -> str:
    old, new = stated.candidate, better.candidate
    gain = better.evidence - stated.evidence
    higher = f"{gain:.0f} higher in log evidence"
    was, wanted = (equation.structure.like(fit.optimum.problem) for fit in (stated, better))

    if new.modules.length != old.modules.length:
        return (
            f"length={old.modules.length} cuts a response short: with {new.modules.length} lags "
            f"the log evidence rises by {gain:.1f}. Use length='auto'."
        )
    if new.noise != old.noise:
        return (
            f"The data contradict sensor_noise: without that of {was.output!r} the log evidence "
            f"is {gain:.0f} higher. Lower it; it is a standard deviation."
        )
    if new.resting != old.resting and equation.structure.at_rest:
        return (
            f"The data contradict at_rest: a start in mid-run is {higher}. Check the inputs' "
            "levels before the first row, or leave at_rest out."
        )
    if new == replace(old, trend=new.trend):
        return (
            f"The data contradict trend={old.trend!r}. The record drifts, which can bias the "
            f"modules. Use trend={new.trend!r}, which is {higher}, or leave trend out."
        )
    if new.modules.gains != old.modules.gains or new.target.gain != old.target.gain:
        return _gains(equation, stated, better, higher)
    if new.target.integrator != old.target.integrator:
        process = f", and use process={wanted.process}" if wanted.process else ""
        return (
            f"The data contradict integrator=True: a response that settles is {higher}. Leave "
            f"integrator out{process}."
        )
    if wanted.process != was.process:
        return (
            f"The data contradict process={was.process}. Use process={wanted.process}, which is "
            f"{higher}."
        )
    return _keywords(was, wanted, higher, may_be_left_out=not better.optimum.problem.is_papers)


def _gains(equation: Equation, stated: Fit, better: Fit, higher: str) -> str:
    old, new, structure = stated.candidate, better.candidate, equation.structure
    freed = [k for k, _ in old.modules.gains if not new.modules.gains]
    if new.target.gain != old.target.gain:
        freed.append(0)
    modules = free_run_of(better.optimum).modules
    fitted = equation.scales[0] / equation.scales[1:] * [m.static_gain()[0] for m in modules]
    known = dict(structure.gains)
    stated_gains = {structure.inputs[k]: float(f"{known[k]:.3g}") for k in freed}
    found = {structure.inputs[k]: float(f"{fitted[k]:.3g}") for k in freed}
    return (
        f"The data contradict gain={stated_gains}: {found} is {higher}. Check the units and for a "
        "missing input, or leave gain out."
    )


def _keywords(stated: Structure, wanted: Structure, higher: str, *, may_be_left_out: bool) -> str:
    """Word an objection to the orders, the delays or the kernel."""
    changed = [name for name, value in wanted.keywords.items() if value != stated.keywords[name]]
    if "kernel" in changed:
        open_choices = "kernel"
    else:
        open_choices = "nb, nf and delay" if "nb" in stated.keywords else "delay"
    ending = f", or leave {open_choices} out." if may_be_left_out else "."
    return (
        f"The data contradict {_call(stated, wanted, changed)}. Use "
        f"{_call(wanted, stated, changed)}, which is {higher} after the price of its coefficients"
        f"{ending}"
    )


def _call(structure: Structure, other: Structure, names: list[str]) -> str:
    """Write these keywords as in a call, with the delays that differ from the other's."""
    values: dict[str, Any] = structure.keywords
    delays = {k: d for k, d in values["delay"].items() if d != other.keywords["delay"][k]}
    values["delay"] = delays if len(structure.inputs) > 1 else structure.delays[0]
    return ", ".join(f"{name}={values[name]!r}" for name in names)

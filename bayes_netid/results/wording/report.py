"""Summaries, as plain text and as HTML."""

import html
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.level import NO_TREND
from bayes_netid.model.equation import Equation
from bayes_netid.model.parameters import Parameters
from bayes_netid.results.wording import outliers
from bayes_netid.support.symbols import printable

Facts = Sequence[tuple[str, str]]

_SUPERSCRIPT = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_LEFT = ' style="text-align: left"'


@dataclass(frozen=True)
class Report:
    """A title, labelled facts, and optionally a table and warnings."""

    title: str
    facts: Facts
    table: pd.DataFrame | None = None
    notes: Sequence[str] = ()

    def text(self) -> str:
        width = max((len(label) for label, _ in self.facts), default=0)
        blocks = ["\n".join([self.title, *(f"  {k:<{width}}  {v}" for k, v in self.facts)])]
        if self.table is not None:
            blocks.append(self.table.to_string(float_format=number, index_names=False))
        blocks += [f"Warning: {note}" for note in self.notes]
        return "\n\n".join(blocks)

    def __str__(self) -> str:
        """Return the text in characters that standard output can take."""
        return printable(self.text(), sys.stdout)

    def html(self) -> str:
        facts = "".join(
            f"<tr><th{_LEFT}>{html.escape(label)}</th><td{_LEFT}>{html.escape(value)}</td></tr>"
            for label, value in self.facts
        )
        parts = [f"<p><strong>{html.escape(self.title)}</strong></p><table>{facts}</table>"]
        if self.table is not None:
            parts.append(self.table.to_html(float_format=number, index_names=False, border=0))
        parts += [f"<p><strong>Warning:</strong> {html.escape(note)}</p>" for note in self.notes]
        return f"<div>{''.join(parts)}</div>"


class Summary(str):
    """Text that shows without quotes at a prompt, and as tables in a notebook."""

    _html: str

    @classmethod
    def of(cls, report: Report) -> Self:
        summary = cls(report.text())
        summary._html = report.html()
        return summary

    def __str__(self) -> str:
        return printable(super().__str__(), sys.stdout)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def number(value: float) -> str:
    """Format a figure to four significant digits, or whole if it is in the thousands."""
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.4g}"


def labelled_once(label: str, lines: Sequence[str]) -> Facts:
    """Return facts that share a label, which only the first shows."""
    return [(label * (k == 0), line) for k, line in enumerate(lines)]


def describe(
    equation: Equation, unstated: Unstated | None = None, fitted: Parameters | None = None
) -> Report:
    """Describe a model and its data, with "auto" for what is ``unstated``, or as ``fitted``."""
    structure, problem, record = equation.structure, equation.problem, equation.record
    delays = structure.keywords["delay"]
    inputs = ", ".join(
        f"{name}" + f" (delay {delays.get(name)})" * (delays.get(name, 1) != 1)
        for name in structure.inputs
    )
    if structure.excitation is not None:
        inputs += f"; excitation {structure.excitation}"
    samples = f"{problem.n_samples} of {record.n_rows} used"
    if problem.noise.is_multirate:
        samples = f"{problem.n_samples} readings of {structure.output} in {record.n_rows} rows"
    if len(problem.segments) > 1:
        samples += f", in {len(problem.segments)} segments"
        samples += f" of {len(record.experiments)} experiments" * (len(record.experiments) > 1)
    shown = {
        "nb": structure.nb,
        "nf": structure.nf,
        "kernel": structure.kernel,
        "length": problem.length,
    }
    if unstated:
        pending = [
            *unstated.orders,
            *["kernel"] * unstated.kernel,
            *["length"] * unstated.length,
        ]
        shown |= dict.fromkeys(pending, "auto")
    model = [f"{shown['kernel']} kernel", f"length {shown['length']}"]
    model += ["transient"] * any(map(len, problem.ages)) + ["offset"] * structure.offset
    model += [f"{structure.trend} trend"] * (problem.level.trend != NO_TREND)
    model += [f"period {period:.6g}" for period in structure.periods]
    names = [declared.name for declared in problem.noise.PARAMETERS]
    if noise_model := problem.noise.describe({n: getattr(fitted, n) for n in names if fitted}):
        model.append(noise_model)
    if structure.shared_pole:
        model.append(f"shared pole {fitted.shared_pole:.4g}" if fitted else "shared pole")
    if structure.module_poles:
        model.append("a pole for each module")
    title = f"Modules into {structure.output}, non-parametric"
    if structure.target is not None:
        form = structure.process or f"nb={shown['nb']}, nf={shown['nf']}"
        title = f"Module {structure.target} → {structure.output}, {form}"
        model.insert(0, f"{structure.form} form")
    facts = [
        ("inputs", inputs),
        ("samples", samples + (f", dt = {record.dt:.6g}" if record.dt else "")),
        *[("time", record.clock)] * bool(record.clock),
        ("model", ", ".join(model)),
    ]
    if structure.resting:
        before = ", ".join(f"{structure.inputs[k]} at {level:g}" for k, level in structure.levels)
        which = f" in experiment {', '.join(map(str, structure.resting))}"
        which *= len(structure.resting) < len(record.experiments)
        facts.append(("start", f"at rest{which}" + f", with {before}" * bool(before)))
    known = [f"gain {gain:g} from {structure.inputs[k]}" for k, gain in structure.gains]
    if known := ["an integrator in the target"] * structure.integrator + known:
        facts.append(("known", ", ".join(known)))
    ranges = [
        f"{structure.inputs[k]} from {number(x[0])} to {number(x[-1])}"
        for k, x, *_ in structure.curves
    ]
    if ranges:
        facts.append(
            ("curve", f"on {', '.join(ranges)}; the gain is the mean slope over that range")
        )
    if structure.replaced:
        replaced = ", ".join(str(structure.signals[k]) for k in structure.replaced)
        facts.append(("expression", f"in the place of {replaced}"))
    if noise := [f"{number(size)} in {record.names[k]}" for k, size in structure.sensor_noise]:
        facts.append(("sensor noise", ", ".join(noise)))
    if structure.outliers == "remove":
        facts += labelled_once(
            "removed", outliers.fault_lines(equation.measured, equation.faults) or ["no outliers"]
        )
    if holes := [f"{count} of {name}" for name, count in outliers.inferred(equation).items()]:
        facts.append(("inferred", f"missing samples: {', '.join(holes)}"))
    return Report(title, facts)


def polynomial(coefficients: Array, first_power: int) -> str:
    """Write a polynomial in powers of q⁻¹."""
    text = ""
    for power, value in enumerate(coefficients, first_power):
        sign = (" − " if value < 0 else " + ") if text else "−" * bool(value < 0)
        text += sign + number(abs(value)) + f" q⁻{power}".translate(_SUPERSCRIPT) * (power > 0)
    return text


def process(values: Mapping[str, float], integrator: bool) -> str:
    """Write a process as a formula in s, from its parameters by name."""

    def factor(time: float) -> str:
        return f"(1 {'−' if time < 0 else '+'} {number(abs(time))} s)"

    top = [number(values["gain"])]
    top += [factor(values["zero_time_constant"])] if "zero_time_constant" in values else []
    top += [f"exp(−{number(values['dead_time'])} s)"] if "dead_time" in values else []
    bottom = ["s"] * integrator
    if frequency := values.get("natural_frequency"):
        slope, curve = number(2 * values["damping"] / frequency), number(frequency**-2)
        bottom.append(f"(1 + {slope} s + {curve} s²)")
    bottom += [factor(value) for name, value in values.items() if name.startswith("time_constant")]
    return f"{' '.join(top)} / " + (bottom[0] if len(bottom) == 1 else f"({' '.join(bottom)})")


def root_list(roots: np.ndarray) -> str:
    """Write roots, with each complex pair once."""
    return ", ".join(
        f"{root.real:.4g} ± {root.imag:.4g}j (modulus {abs(root):.4g})"
        if root.imag
        else f"{root.real:.4g}"
        for root in roots
        if root.imag >= 0
    )

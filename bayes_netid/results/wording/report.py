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
from bayes_netid.model.structure import Structure
from bayes_netid.results.wording import outliers
from bayes_netid.support.symbols import printable

#: The lines of a summary, each a label and its text.
Facts = Sequence[tuple[str, str]]

_SUPERSCRIPT = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Report:
    """A title, labelled facts, and optionally a table and warnings."""

    title: str
    facts: Facts
    table: pd.DataFrame | None = None
    notes: Sequence[str] = ()

    def text(self) -> str:
        """Return the report as plain text, with the facts aligned."""
        width = max((len(label) for label, _ in self.facts), default=0)
        facts = [f"  {label:<{width}}  {value}" for label, value in self.facts]
        blocks = ["\n".join([self.title, *facts])]
        if self.table is not None:
            blocks.append(self.table.to_string(float_format=number, index_names=False))
        blocks += [f"Warning: {note}" for note in self.notes]
        return "\n\n".join(blocks)

    def __str__(self) -> str:
        """Return the text in characters that standard output can take."""
        return printable(self.text(), sys.stdout)

    def html(self) -> str:
        """Return the report as HTML, for a notebook."""
        left = 'style="text-align: left"'
        facts = "".join(
            f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(value)}</td></tr>"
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
        """Return the text of a report, which also carries its HTML."""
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
    return [(label if k == 0 else "", line) for k, line in enumerate(lines)]


def describe(
    equation: Equation, unstated: Unstated | None = None, fitted: Parameters | None = None
) -> Report:
    """Return the report on a model and its data.

    Before a fit, what is ``unstated`` is shown as "auto". After one, the ``fitted`` parameters give
    the values of the noise model and of a shared pole.
    """
    structure = equation.structure
    shown = _shown_settings(equation, unstated)
    if structure.target is None:
        title = f"Modules into {structure.output}, non-parametric"
    else:
        form = structure.parametric.process or f"nb={shown['nb']}, nf={shown['nf']}"
        title = f"Module {structure.target} → {structure.output}, {form}"

    facts = [("inputs", _inputs_text(structure)), ("samples", _samples_text(equation))]
    if equation.record.clock:
        facts.append(("time", equation.record.clock))
    facts.append(("model", _model_text(equation, shown, fitted)))
    if structure.start.resting:
        facts.append(("start", _start_text(equation)))
    if structure.parametric.integrator or structure.gains:
        facts.append(("known", _known_text(structure)))
    if structure.curves:
        facts.append(("curve", _curves_text(structure)))
    if structure.replaced:
        replaced = ", ".join(str(structure.signals[k]) for k in structure.replaced)
        facts.append(("expression", f"in the place of {replaced}"))
    facts += _sensor_facts(equation)
    return Report(title, facts)


def _shown_settings(equation: Equation, unstated: Unstated | None) -> dict[str, int | str]:
    """Return the orders, the kernel and the length, with "auto" where the data are to decide."""
    structure = equation.structure
    shown: dict[str, int | str] = {
        "nb": structure.parametric.nb,
        "nf": structure.parametric.nf,
        "kernel": structure.modules.kernel,
        "length": equation.problem.length,
    }
    if unstated is not None:
        for order in unstated.orders:
            shown[order] = "auto"
        if unstated.kernel:
            shown["kernel"] = "auto"
        if unstated.length:
            shown["length"] = "auto"
    return shown


def _inputs_text(structure: Structure) -> str:
    """List the inputs, with any delay other than 1, and the excitation."""
    delays = structure.keywords["delay"]
    inputs = []
    for name in structure.inputs:
        delay = delays.get(name, 1)
        inputs.append(f"{name}" if delay == 1 else f"{name} (delay {delay})")
    text = ", ".join(inputs)
    if structure.excitation is not None:
        text += f"; excitation {structure.excitation}"
    return text


def _samples_text(equation: Equation) -> str:
    """Say how many samples are fitted, in how many segments, and at which interval."""
    problem = equation.problem
    record = equation.record
    if problem.noise.is_multirate:
        text = (
            f"{problem.n_samples} readings of {equation.structure.output} in {record.n_rows} rows"
        )
    else:
        text = f"{problem.n_samples} of {record.n_rows} used"
    if len(problem.segments) > 1:
        text += f", in {len(problem.segments)} segments"
        if len(record.experiments) > 1:
            text += f" of {len(record.experiments)} experiments"
    if record.dt:
        text += f", dt = {record.dt:.6g}"
    return text


def _model_text(
    equation: Equation, shown: Mapping[str, int | str], fitted: Parameters | None
) -> str:
    """List the parts of the model: its form, kernel, start-up, level, noise and poles."""
    structure = equation.structure
    problem = equation.problem
    parts = []
    if structure.target is not None:
        parts.append(f"{structure.parametric.form} form")
    parts += [f"{shown['kernel']} kernel", f"length {shown['length']}"]
    if any(len(ages) > 0 for ages in problem.ages):  # some rows have a start-up transient
        parts.append("transient")
    if structure.level.offset:
        parts.append("offset")
    if problem.level.trend != NO_TREND:
        parts.append(f"{structure.level.trend} trend")
    parts += [f"period {period:.6g}" for period in structure.level.periods]

    noise_values = {}
    if fitted:
        noise_values = {p.name: getattr(fitted, p.name) for p in problem.noise.PARAMETERS}
    noise_model = problem.noise.describe(noise_values)
    if noise_model:
        parts.append(noise_model)
    if structure.modules.shared_pole:
        parts.append(f"shared pole {fitted.shared_pole:.4g}" if fitted else "shared pole")
    if structure.modules.own_poles:
        parts.append("a pole for each module")
    return ", ".join(parts)


def _start_text(equation: Equation) -> str:
    """Say which experiments start at rest, and from which stated levels of the inputs."""
    structure = equation.structure
    text = "at rest"
    if len(structure.start.resting) < len(equation.record.experiments):
        text += f" in experiment {', '.join(map(str, structure.start.resting))}"
    levels = [f"{structure.inputs[k]} at {level:g}" for k, level in structure.start.levels]
    if levels:
        text += f", with {', '.join(levels)}"
    return text


def _known_text(structure: Structure) -> str:
    """List what the user has stated as known: an integrator, and static gains."""
    known = []
    if structure.parametric.integrator:
        known.append(f"{integrators(structure.parametric.integrator)} in the target")
    known += [f"gain {gain:g} from {structure.inputs[k]}" for k, gain in structure.gains]
    return ", ".join(known)


def integrators(n: int) -> str:
    """Name one integrator or two."""
    return "an integrator" if n == 1 else "a double integrator"


def _curves_text(structure: Structure) -> str:
    """Name the inputs that pass through a static curve, with the range of each curve."""
    ranges = []
    for curve in structure.curves:
        name = structure.inputs[curve.place]
        ranges.append(f"{name} from {number(curve.knots[0])} to {number(curve.knots[-1])}")
    return f"on {', '.join(ranges)}; the gain is the mean slope over that range"


def _sensor_facts(equation: Equation) -> Facts:
    """Return the facts on stated sensor noise, removed outliers and imputed samples."""
    structure = equation.structure
    names = equation.record.names
    facts = []
    noise = [f"{number(size)} in {names[k]}" for k, size in structure.sensors.noise]
    if noise:
        facts.append(("sensor noise", ", ".join(noise)))
    if structure.sensors.outliers == "remove":
        removed = outliers.fault_lines(equation.measured, equation.faults)
        facts += labelled_once("removed", removed or ["no outliers"])
    holes = [f"{count} of {name}" for name, count in outliers.inferred(equation).items()]
    if holes:
        facts.append(("inferred", f"missing samples: {', '.join(holes)}"))
    return facts


def polynomial(coefficients: Array, first_power: int) -> str:
    """Write a polynomial in rising powers of q⁻¹ from ``first_power`` on, as in "1 − 0.5 q⁻¹"."""
    text = ""
    for power, value in enumerate(coefficients, first_power):
        if text:
            text += " − " if value < 0 else " + "
        elif value < 0:
            text += "−"
        text += number(abs(value))
        if power > 0:
            text += f" q⁻{power}".translate(_SUPERSCRIPT)
    return text


def process(values: Mapping[str, float], n_integrators: int) -> str:
    """Write a process as a formula in s, as in "2 exp(−3 s) / (1 + 10 s)".

    ``values`` has its gain, and those of its other parameters that it has, by name.
    """

    def first_order(time_constant: float) -> str:
        sign = "−" if time_constant < 0 else "+"
        return f"(1 {sign} {number(abs(time_constant))} s)"

    numerator = [number(values["gain"])]
    if "zero_time_constant" in values:
        numerator.append(first_order(values["zero_time_constant"]))
    if "dead_time" in values:
        numerator.append(f"exp(−{number(values['dead_time'])} s)")

    denominator = []
    if n_integrators:
        denominator.append("s" if n_integrators == 1 else "s²")
    frequency = values.get("natural_frequency")
    if frequency:
        linear = number(2 * values["damping"] / frequency)
        quadratic = number(frequency**-2)
        denominator.append(f"(1 + {linear} s + {quadratic} s²)")
    for name, value in values.items():
        if name.startswith("time_constant"):
            denominator.append(first_order(value))
    below = denominator[0] if len(denominator) == 1 else f"({' '.join(denominator)})"
    return f"{' '.join(numerator)} / {below}"


def root_list(roots: np.ndarray) -> str:
    """List roots, with each complex pair once and with its modulus."""
    texts = []
    for root in roots:
        if root.imag > 0:
            texts.append(f"{root.real:.4g} ± {root.imag:.4g}j (modulus {abs(root):.4g})")
        elif root.imag == 0:
            texts.append(f"{root.real:.4g}")
    return ", ".join(texts)

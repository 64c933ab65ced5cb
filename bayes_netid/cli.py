"""The ``bayes-netid`` command: arguments and printing."""

import argparse
import json
import math
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import Any

import bayes_netid as bn
from bayes_netid.core.kernels import KERNELS
from bayes_netid.model.statement import FOCUSES, FORMS, GAPS, OUTLIERS
from bayes_netid.results.estimate import Estimate
from bayes_netid.results.report import number

_MISO_OPTIONS = (
    "nb",
    "nf",
    "inputs",
    "excitation",
    "delay",
    "dt",
    "length",
    "kernel",
    "form",
    "focus",
    "integrator",
    "outliers",
    "gaps",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, or 2 for input that cannot be used."""
    arguments = _parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a legacy code page has no q⁻¹
    text, failure = "", None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bn.IdentificationWarning)
        try:
            text = arguments.run(arguments)
        except (ValueError, OSError, ImportError) as error:
            failure = error
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        if f"Warning: {message}" not in text:
            print(f"Warning: {message}", file=sys.stderr)
    if failure is not None:
        print(f"bayes-netid: error: {failure}", file=sys.stderr)
        return 2
    print(text)
    return 0


def _demo(arguments: argparse.Namespace) -> str:
    network = bn.Network.example("case1")
    result = network.miso(network.simulate(500, seed=0), output="w3", target="w1").fit()
    module = network.modules["w1", "w3"]
    assert module is not None
    return (
        "500 simulated samples of a four-node network with feedback (the paper's case 1).\n"
        "Only the orders of the module w1 → w3 are given.\n\n"
        f"{result.summary()}\n\n"
        f"The true θ is ({', '.join(map(number, module.theta))}), and the true noise variance 0.5."
    )


def _fit(arguments: argparse.Namespace) -> str:
    if arguments.save and not arguments.save.expanduser().parent.is_dir():
        raise ValueError(f"--save: there is no folder {str(arguments.save.parent)!r}.")
    if arguments.save and arguments.save.resolve() in map(Path.resolve, arguments.files):
        raise ValueError("--save would overwrite the recording.")
    miso = _miso(arguments)
    eb, posterior = miso.fit(arguments.method), None
    if arguments.mcmc:
        sampler = {name: getattr(arguments, name) for name in ("draws", "chains", "seed")}
        with redirect_stdout(sys.stderr):  # progress must not mix with the result
            posterior = miso.sample(**sampler, progressbar=sys.stderr.isatty())
    result = posterior or eb
    if arguments.save:
        result.save(arguments.save)

    if arguments.json:
        return json.dumps(_finite(_as_json(eb, result)), indent=2)
    if posterior is None:
        return eb.summary()
    table = bn.compare(eb, posterior).to_string(float_format=number, index_names=False)
    return f"{posterior.summary()}\n\nEmpirical Bayes beside the posterior\n{table}"


def _miso(arguments: argparse.Namespace) -> bn.MISO:
    header = False if arguments.header == 0 else arguments.header
    reading = {name: getattr(arguments, name) for name in ("decimal", "encoding", "sheet")}
    data: Any = [bn.read(file, header=header, **reading) for file in arguments.files]
    options = {name: v for name in _MISO_OPTIONS if (v := getattr(arguments, name)) is not None}
    if arguments.decimate is not None:
        data = bn.decimate(data, arguments.decimate, time=arguments.time)
        if arguments.dt is not None:
            options["dt"] *= arguments.decimate
    if arguments.delay:
        options["delay"] = _by_name("--delay", arguments.delay, int)
    if arguments.gain:
        options["gain"] = _by_name("--gain", arguments.gain, float)
    if arguments.sensor_noise:
        options["sensor_noise"] = _by_name("--sensor-noise", arguments.sensor_noise, float)
        if not isinstance(options["sensor_noise"], dict):
            raise ValueError("--sensor-noise takes NAME=NUMBER pairs.")
    shape = {name: getattr(arguments, name) for name in ("underdamped", "zero", "dead_time")}
    if arguments.process is not None:
        options["process"] = bn.Process(arguments.process, **shape)
    elif arguments.underdamped or arguments.zero or not arguments.dead_time:
        raise ValueError("--underdamped, --zero and --no-dead-time describe a --process.")
    options |= {
        name: getattr(arguments, name) for name in ("output", "time", "transient", "offset")
    }

    if arguments.network:
        if arguments.target is None:
            raise ValueError("--network needs --target, the input of the module to fit.")
        return bn.Network.from_file(arguments.network).miso(
            data, target=arguments.target, **options
        )
    if arguments.inputs is None:
        raise ValueError("Name the inputs with --inputs, or let a --network file choose them.")
    return bn.MISO(data, target=arguments.target, **options)


def _as_json(eb: bn.EmpiricalBayes, result: Estimate) -> dict[str, Any]:
    structure = result._equation.structure
    content = {
        "output": structure.output,
        "inputs": structure.inputs,
        "target": structure.target,
        "method": "mcmc" if result is not eb else eb.method,
        **result.structure,
        **({"process": asdict(structure.process)} if structure.process else {}),
        "chosen": result._grounds,
        "coefficients": result._equation.problem.target.names,
        "theta": result.theta.tolist(),
        "interval": result.interval(0.9).tolist(),
        "sd": result.table()["sd"].tolist()[:-1],
        "noise_variance": result.noise_variance,
        "static_gains": {name: result.static_gain(name) for name in structure.inputs},
        "log_evidence": eb.log_evidence,
        "converged": eb.converged,
        "n_samples": result.n_samples,
        "dt": result.dt,
        "outliers": result.outliers.drop(columns="label").to_dict("records"),
        "warnings": list(dict.fromkeys([*eb.notes, *result.notes])),
    }
    if isinstance(result, bn.Posterior):
        content["divergences"] = result.divergences
        content["comparison"] = bn.compare(eb, result).to_dict("index")
    return content


def _finite(value: Any) -> Any:
    """Replace what JSON has no number for by null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _by_name(flag: str, words: list[str], kind: type) -> Any:
    try:
        if len(words) == 1 and "=" not in words[0]:
            return kind(words[0])
        return {name: kind(value) for name, value in (word.rsplit("=", 1) for word in words)}
    except ValueError:
        raise ValueError(f"{flag} takes one number or NAME=NUMBER pairs, not {words}.") from None


def _length(word: str) -> int | str:
    return int(word) if word.lstrip("-").isdigit() else word


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bayes-netid", description=bn.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=bn.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("demo", help="fit a module of a simulated network").set_defaults(run=_demo)
    fit = commands.add_parser("fit", help="fit a module to a recording", allow_abbrev=False)
    fit.set_defaults(run=_fit)
    fit.add_argument("files", nargs="+", type=Path, metavar="FILE", help="one for each experiment")

    add = fit.add_argument_group("the model").add_argument
    add("--output", required=True, metavar="NAME", help="the signal that the module drives")
    add("--inputs", nargs="+", metavar="NAME", help="every signal that drives the output")
    add("--target", metavar="NAME", help="the module's input; without it, all are non-parametric")
    add("--nb", type=int, help="coefficients in the target's numerator (default: chosen)")
    add(
        "--nf",
        type=int,
        help="coefficients in its denominator, after the leading 1 (default: chosen)",
    )
    add(
        "--delay",
        nargs="+",
        metavar="D",
        help="samples: one number, or NAME=NUMBER (default: chosen; with --nb and --nf, the "
        "target's is 1)",
    )
    add(
        "--network", type=Path, metavar="TOML", help="take the inputs and excitation from this file"
    )
    add("--excitation", metavar="NAME", help="a measured signal that adds straight to the output")
    add("--kernel", choices=KERNELS, help="the prior of the other modules (default: chosen)")
    add("--form", choices=FORMS, help=f"default {FORMS[0]}")
    add("--focus", choices=FOCUSES, help="simulation gives a stable model for a free run")
    add("--length", type=_length, help="lags in each non-parametric filter (default auto)")
    add("--no-transient", dest="transient", action="store_false", help="the record starts at rest")
    add("--no-offset", dest="offset", action="store_false", help="the operating point is zero")

    add = fit.add_argument_group("an engineer's terms").add_argument
    add("--process", type=int, metavar="POLES", help="gain, time constants and dead time")
    add("--underdamped", action="store_true", help="two of its poles may oscillate")
    add("--zero", action="store_true", help="it has a zero")
    add("--no-dead-time", dest="dead_time", action="store_false", help="it has no dead time")
    add("--gain", nargs="+", metavar="K", help="a known static gain: the target's, or NAME=NUMBER")
    add("--integrator", action="store_true", help="the target holds an exact integrator")

    add = fit.add_argument_group("imperfect sensors").add_argument
    add(
        "--outliers",
        choices=OUTLIERS,
        help="spikes, codes, frozen or clipped values (default warn)",
    )
    add("--gaps", choices=GAPS, help="auto, the default, infers short holes")
    add("--sensor-noise", nargs="+", metavar="NAME=SD", help="white noise of known size")

    add = fit.add_argument_group("the file").add_argument
    add("--time", default=True, metavar="NAME", help="the time column (default: found by its name)")
    add("--no-time", dest="time", action="store_false", help="take the rows as they come")
    add("--dt", type=float, help="the file's sampling interval, if it has no time")
    add("--decimate", type=int, metavar="K", help="filter, and keep every K-th sample")
    add("--header", type=int, default=True, metavar="LINE", help="the line of names; 0 for none")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    add("--encoding", help="of a text file that is not Unicode")
    add("--sheet", help="of a workbook with several tables")

    add = fit.add_argument_group("the fit").add_argument
    add("--method", choices=["auto", "em"], default="auto", help="em is the paper's Algorithm 1")
    add("--mcmc", action="store_true", help="sample the full posterior too")
    add("--draws", type=int, default=1000, help="for each chain (default 1000)")
    add("--chains", type=int, default=4, help="default 4")
    add("--seed", type=int, help="makes --mcmc repeatable")
    add("--json", action="store_true", help="print JSON instead of the summary")
    add("--save", type=Path, metavar="NC", help="write the result to this netCDF file")
    return parser

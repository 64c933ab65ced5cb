"""The ``bayes-netid`` command: running it, and printing."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from typing import Any

import pandas as pd

import bayes_netid as bn
from bayes_netid.cli.arguments import parsed
from bayes_netid.cli.as_json import finite, module_json, plant_json
from bayes_netid.data.time.durations import is_duration, length_of_time
from bayes_netid.results.wording.report import number
from bayes_netid.support.symbols import in_ascii, printable

#: The flags that become keywords of `MISO` under their own names, if they are given.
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
    "trend",
    "period",
    "nonlinear",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    That is 0, 2 for input that cannot be used, 130 after an interrupt, and 1 for anything else.
    """
    arguments = parsed(argv)
    commands = {"demo": _demo, "fit": _fit, "discover": _discover}
    text = ""
    failure = ""
    status = 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bn.IdentificationWarning)
        try:
            text = commands[arguments.command](arguments)
            _show(text, sys.stdout)
        except BrokenPipeError:  # the reader has seen enough; Python would flush again at its exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            status = 1
        except (Exception, KeyboardInterrupt) as error:
            if arguments.traceback:
                raise
            status, failure = _explained(error)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        is_already_printed = in_ascii(f"Warning: {message}") in in_ascii(text)
        if not is_already_printed:
            _show(f"Warning: {message}", sys.stderr)
    if failure:
        _show(f"bayes-netid: error: {failure}", sys.stderr)
    return status


def _show(text: str, stream: Any) -> None:
    """Print text in characters that the stream can take."""
    print(printable(text, stream), file=stream, flush=True)


def _explained(error: BaseException) -> tuple[int, str]:
    """Return the exit status and the message for an error."""
    if isinstance(error, KeyboardInterrupt):
        return 130, "Interrupted."
    if isinstance(error, ValueError | OSError | ImportError):
        return 2, str(error)
    if isinstance(error, MemoryError):
        return 2, "The memory ran out. Use fewer samples, inputs or draws, or try --decimate."
    return 1, (
        f"Something failed inside bayes-netid ({type(error).__name__}: {error}). Please report "
        "it, with what `bayes-netid --traceback ...` prints."
    )


def _demo(arguments: argparse.Namespace) -> str:
    """Fit a simulated example, and return the text to print."""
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
    """Fit the recordings, sample and save if that is asked for, and return the text to print."""
    _check_save(arguments)
    model: Any = _model(arguments)
    is_plant = isinstance(model, bn.MIMO)
    posterior = None
    bounds_and_start = {
        "bounds": _by_parameter("--bounds", arguments.bounds, "NAME=LOWER:UPPER", _ends),
        "start": _by_parameter("--start", arguments.start, "NAME=VALUE", float),
    }
    if is_plant:
        eb = model.fit(**bounds_and_start, progressbar=sys.stderr.isatty())
    else:
        eb = model.fit(arguments.method, **bounds_and_start)
    if arguments.mcmc:
        sampler = _values_of(arguments, "draws", "chains", "seed")
        with redirect_stdout(sys.stderr):  # progress must not mix with the result
            posterior = model.sample(**sampler, **bounds_and_start, progressbar=sys.stderr.isatty())
    result = posterior or eb
    if arguments.save:
        result.save(arguments.save)

    if arguments.json:
        content = plant_json(eb, result) if is_plant else module_json(eb, result)
        return json.dumps(finite(content), indent=2)
    if posterior is None:
        return str(eb.summary())
    table = bn.compare(eb, posterior).to_string(float_format=number, index_names=False)
    return f"{posterior.summary()}\n\nEmpirical Bayes beside the posterior\n{table}"


def _discover(arguments: argparse.Namespace) -> str:
    """Find the topology of the recordings, save it if that is asked for, and return the text."""
    _check_save(arguments)
    known = {
        "present": _pairs("--present", arguments.present, "SOURCE:SINK", ":"),
        "absent": _pairs("--absent", arguments.absent, "SOURCE:SINK", ":"),
        "excitations": dict(_pairs("--excitations", arguments.excitations, "NODE=COLUMN", "=")),
        **_values_of(arguments, "lags", "outliers", "period", "time", "n_jobs"),
    }
    found = bn.discover(_data(arguments), arguments.nodes, **known, progressbar=sys.stderr.isatty())
    if arguments.save:
        found.network.to_file(arguments.save)
    if not arguments.json:
        return repr(found)
    edges = found.table().reset_index().to_dict("records")
    content = {"edges": edges, "undirected": found.undirected, "warnings": found.notes}
    return json.dumps(content, indent=2)


def _values_of(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return these arguments by name."""
    return {name: getattr(arguments, name) for name in names}


def _check_save(arguments: argparse.Namespace) -> None:
    """Refuse a path for ``--save`` that cannot be used, before any work is done."""
    if not arguments.save:
        return
    path = arguments.save.expanduser()
    if not path.parent.is_dir():
        raise ValueError(f"--save: there is no folder {str(arguments.save.parent)!r}.")
    recordings = [file.expanduser().resolve() for file in arguments.files]
    if path.resolve() in recordings:
        raise ValueError("--save would overwrite the recording.")


def _data(arguments: argparse.Namespace) -> Any:
    """Read each file as one experiment, and decimate them if that is asked for."""
    header = False if arguments.header == 0 else arguments.header
    reading = _values_of(arguments, "decimal", "encoding", "sheet", "time_format")
    data = [bn.read(file, header=header, **reading) for file in arguments.files]
    if arguments.decimate is None:
        return data
    return bn.decimate(data, arguments.decimate, time=arguments.time)


def _pairs(flag: str, words: list[str], form: str, mark: str) -> list[tuple[str, str]]:
    """Split each of a flag's words in two at the ``mark``, such as "u:y" into ("u", "y").

    ``flag`` and ``form``, such as "--absent" and "INPUT:OUTPUT", are for the error message.
    """
    pairs = []
    for word in words:
        if word.count(mark) != 1:
            raise ValueError(f"{flag} takes pairs of the form {form}, not {word!r}.")
        left, right = word.split(mark)
        pairs.append((left, right))
    return pairs


def _model_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of `MISO` or `MIMO` that the flags state, but for the outputs."""
    flags = _values_of(arguments, *_MISO_OPTIONS)
    options = {name: value for name, value in flags.items() if value is not None}
    if arguments.decimate is not None and arguments.dt is not None:
        # --dt is the file's sampling interval, and the model needs that of the decimated data.
        dt = length_of_time("--dt", arguments.dt) * arguments.decimate
        options["dt"] = pd.Timedelta(seconds=dt) if is_duration(arguments.dt) else dt
    if arguments.delay:
        options["delay"] = _by_name("--delay", arguments.delay, int)
    if arguments.gain:
        options["gain"] = _by_name("--gain", arguments.gain, float)
    if arguments.sensor_noise:
        options["sensor_noise"] = _by_name("--sensor-noise", arguments.sensor_noise, float)
        if not isinstance(options["sensor_noise"], dict):
            raise ValueError("--sensor-noise takes NAME=NUMBER pairs.")
    if arguments.at_rest:
        options["at_rest"] = _by_name("--at-rest", arguments.at_rest, float)
        if not isinstance(options["at_rest"], dict):
            raise ValueError("--at-rest takes NAME=NUMBER pairs, or nothing.")
    elif arguments.at_rest == []:  # --at-rest without any levels
        options["at_rest"] = True
    elif arguments.at_rest is False:  # --not-at-rest
        options["at_rest"] = False
    shape = _values_of(arguments, "underdamped", "zero", "dead_time")
    if arguments.process is not None:
        options["process"] = bn.Process(arguments.process, **shape)
    elif arguments.underdamped or arguments.zero or not arguments.dead_time:
        raise ValueError("--underdamped, --zero and --no-dead-time describe a --process.")
    return options | _values_of(arguments, "target", "time", "transient", "offset")


def _model(arguments: argparse.Namespace) -> bn.MISO | bn.MIMO:
    """Return the model of the recordings: a plant if there are several outputs."""
    data = _data(arguments)
    options = _model_keywords(arguments)
    if arguments.inputs is None and not arguments.network:
        raise ValueError("Name the inputs with --inputs, or let a --network file choose them.")
    if len(arguments.output) > 1:
        if arguments.network or arguments.method != "auto":
            raise ValueError("--network and --method em fit one module, so they take one --output.")
        absent = _pairs("--absent", arguments.absent, "INPUT:OUTPUT", ":")
        return bn.MIMO(data, outputs=arguments.output, absent=absent, **options)
    if arguments.absent:
        raise ValueError("--absent is for several outputs. With one, leave that input out.")
    if not arguments.network:
        return bn.MISO(data, output=arguments.output[0], **options)
    if arguments.target is None:
        raise ValueError("--network needs --target, the input of the module to fit.")
    return bn.Network.from_file(arguments.network).miso(data, output=arguments.output[0], **options)


def _by_name(flag: str, words: list[str], kind: type) -> Any:
    """Read a flag's words as one number, or NAME=NUMBER pairs as a dictionary of numbers.

    ``kind`` is `int` or `float`.
    """
    try:
        if len(words) == 1 and "=" not in words[0]:
            return kind(words[0])
        pairs = [word.rsplit("=", 1) for word in words]
        return {name: kind(value) for name, value in pairs}
    except ValueError:
        raise ValueError(f"{flag} takes one number or NAME=NUMBER pairs, not {words}.") from None


def _by_parameter(
    flag: str, words: list[str], form: str, read: Callable[[str], Any]
) -> dict[Any, Any] | None:
    """Read the NAME=TEXT words of ``--bounds`` or ``--start`` as {name: read(text)}; None if none.

    In a plant, a name may follow an output or a module: "y:gain=2" gives {"y": {"gain": 2}}, and
    "u:y:gain=2" gives {("u", "y"): {"gain": 2}}. ``flag`` and ``form`` are for the error message.
    """
    found: dict[Any, Any] = {}
    for word in words:
        key, _, text = word.rpartition("=")
        *signals, name = key.split(":")
        try:
            value = read(text)
        except ValueError:
            value = None
        if not name or value is None:
            raise ValueError(f"{flag} takes words of the form {form}, not {word!r}.")
        if signals:
            group = tuple(signals) if len(signals) > 1 else signals[0]
            found.setdefault(group, {})[name] = value
        else:
            found[name] = value
    return found or None


def _ends(text: str) -> tuple[float | None, ...]:
    """Read LOWER:UPPER, in which an open end is left empty. A comma does as well as the colon."""
    lower, upper = text.replace(",", ":").split(":")
    return tuple(float(end) if end else None for end in (lower, upper))

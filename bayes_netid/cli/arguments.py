"""The command's arguments."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from bayes_netid._version import __version__
from bayes_netid.core.parts.kernels import KERNELS
from bayes_netid.core.parts.level import TRENDS
from bayes_netid.model.structure_parts import FOCUSES, FORMS, GAPS, OUTLIERS


def parsed(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the command line."""
    parser = _make_parser()
    arguments = parser.parse_args(_with_counted_integrators(sys.argv[1:] if argv is None else argv))
    if arguments.command == "fit" and not arguments.files:
        arguments.output, arguments.files = _outputs_and_files(arguments.output)
        if not arguments.files:
            parser.error("the following arguments are required: FILE")
    return arguments


def _with_counted_integrators(argv: Sequence[str]) -> list[str]:
    """Rewrite ``--integrator 2`` and ``--integrator=2`` to use the hidden ``--integrator-count``.

    A bare ``--integrator`` stays as it is. One flag with an optional value would not do, since
    argparse would give it whatever follows, even the name of a file.
    """
    words = list(argv)
    for k, word in enumerate(words):
        is_followed_by_a_count = k + 1 < len(words) and words[k + 1].isdigit()
        if word.startswith("--integrator=") or (word == "--integrator" and is_followed_by_a_count):
            words[k] = word.replace("--integrator", "--integrator-count")
    return words


def _outputs_and_files(words: list[str]) -> tuple[list[str], list[Path]]:
    """Split the words after ``--output`` into the names of the outputs and the files.

    In ``--output y run.csv``, argparse gives both words to the flag. The first word is an output.
    The files begin at the next word that names an existing file, or at the second if none does.
    """
    existing = (k for k in range(1, len(words)) if Path(words[k]).is_file())
    n_outputs = next(existing, 1)
    return words[:n_outputs], [Path(word) for word in words[n_outputs:]]


def _integer_or_text(word: str) -> int | str:
    """Read a whole number, and leave anything else, such as "auto", for the model to check."""
    return int(word) if word.lstrip("-").isdigit() else word


def _number_or_text(word: str) -> float | str:
    """Read a number, and leave anything else, such as "5min", for the model to read."""
    try:
        return float(word)
    except ValueError:
        return word


def _make_parser() -> argparse.ArgumentParser:
    """Return the parser of the commands ``demo``, ``fit`` and ``discover``."""
    parser = argparse.ArgumentParser(
        prog="bayes-netid",
        description="Identify one module of a dynamic network, with honest uncertainty.",
        allow_abbrev=False,
    )
    parser.add_argument("--traceback", action="store_true", help="show where an error arose")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, dest="command", metavar="COMMAND")
    commands.add_parser("demo", help="fit a module of a simulated network")

    fit = commands.add_parser("fit", help="fit a module to a recording", allow_abbrev=False)
    _add_model_options(fit)
    _add_disturbance_options(fit)
    _add_process_options(fit)
    _add_sensor_options(fit)
    file_options = _add_file_options(fit, nargs="*")  # `parsed` checks that there is a file
    file_options.add_argument(
        "--dt", type=_number_or_text, help="the file's sampling interval: a number, or as in 5min"
    )
    _add_method_options(fit)

    discover = commands.add_parser(
        "discover", help="find which signal drives which", allow_abbrev=False
    )
    _add_network_options(discover)
    _add_file_options(discover, nargs="+")
    _add_search_options(discover)
    return parser


def _add_model_options(fit: argparse.ArgumentParser) -> None:
    """Add the options that name the signals and state the model's structure."""
    add = fit.add_argument_group("the model").add_argument
    add(
        "--output",
        nargs="+",
        required=True,
        metavar="NAME",
        help="the signal that the module drives; several make a whole plant",
    )
    add("--inputs", nargs="+", metavar="NAME", help="every signal that drives the output")
    add("--absent", nargs="+", default=[], metavar="INPUT:OUTPUT", help="a plant's missing modules")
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
    add("--length", type=_integer_or_text, help="lags in each non-parametric filter (default auto)")
    add("--no-transient", dest="transient", action="store_false", help="no start-up transient")
    add("--no-offset", dest="offset", action="store_false", help="the operating point is zero")


def _add_disturbance_options(fit: argparse.ArgumentParser) -> None:
    """Add the options on how the record starts, and on its trend and cycles."""
    add = fit.add_argument_group("the start and the disturbances").add_argument
    add(
        "--at-rest",
        nargs="*",
        metavar="NAME=LEVEL",
        help="it begins in equilibrium, at any levels given (default: chosen)",
    )
    add(
        "--not-at-rest",
        dest="at_rest",
        action="store_const",
        const=False,
        help="it begins in mid-run",
    )
    add("--trend", choices=TRENDS, help="a slow disturbance (default: added on clear evidence)")
    add(
        "--period",
        nargs="+",
        type=_number_or_text,
        metavar="P",
        help="of a cycle: a number, or as in 1D",
    )


def _add_process_options(fit: argparse.ArgumentParser) -> None:
    """Add the options that state the target as a process, or give what is known of the plant."""
    add = fit.add_argument_group("an engineer's terms").add_argument
    add("--process", type=int, metavar="POLES", help="gain, time constants and dead time")
    add("--underdamped", action="store_true", help="two of its poles may oscillate")
    add("--zero", action="store_true", help="it has a zero")
    add("--no-dead-time", dest="dead_time", action="store_false", help="it has no dead time")
    add("--gain", nargs="+", metavar="K", help="a known static gain: the target's, or NAME=NUMBER")
    add("--nonlinear", nargs="+", metavar="NAME", help="inputs that pass through a static curve")
    add(
        "--integrator",
        action="store_true",
        help="the target holds an exact integrator; '--integrator 2' makes it a double one",
    )
    # What `_with_counted_integrators` writes for a count.
    add("--integrator-count", dest="integrator", type=int, help=argparse.SUPPRESS)


def _add_sensor_options(fit: argparse.ArgumentParser) -> None:
    """Add the options on outliers, gaps and sensor noise."""
    add = fit.add_argument_group("imperfect sensors").add_argument
    add(
        "--outliers",
        choices=OUTLIERS,
        help="spikes, codes, frozen or clipped values (default warn)",
    )
    add("--gaps", choices=GAPS, help="auto, the default, infers short holes")
    add("--sensor-noise", nargs="+", metavar="NAME=SD", help="white noise of known size")


def _add_method_options(fit: argparse.ArgumentParser) -> None:
    """Add the options that choose how to fit or sample, and where the result goes."""
    add = fit.add_argument_group("the fit").add_argument
    add("--method", choices=["auto", "em"], default="auto", help="em is the paper's Algorithm 1")
    add(
        "--bounds",
        nargs="+",
        default=[],
        metavar="NAME=LOWER:UPPER",
        help="as in dead_time=0:30 or gain=0: ; for one module of a plant, INPUT:OUTPUT:NAME=...",
    )
    add("--start", nargs="+", default=[], metavar="NAME=VALUE", help="initial values, named alike")
    add("--mcmc", action="store_true", help="sample the full posterior too")
    add("--draws", type=int, default=1000, help="for each chain (default 1000)")
    add("--chains", type=int, default=4, help="default 4")
    add("--seed", type=int, help="makes --mcmc repeatable")
    add("--json", action="store_true", help="print JSON instead of the summary")
    add("--save", type=Path, metavar="NC", help="write the result to this netCDF file")


def _add_network_options(discover: argparse.ArgumentParser) -> None:
    """Add the options that name the nodes, and say what is known of them and their edges."""
    add = discover.add_argument_group("the network").add_argument
    add("--nodes", nargs="+", metavar="NAME", help="default: every column but the time")
    add("--excitations", nargs="+", default=[], metavar="NODE=COLUMN", help="measured ones")
    add("--present", nargs="+", default=[], metavar="SOURCE:SINK", help="edges that are known")
    add("--absent", nargs="+", default=[], metavar="SOURCE:SINK", help="edges that are ruled out")
    add("--lags", type=int, help="how far back a response is looked for (default 16)")
    add("--outliers", choices=OUTLIERS, default=OUTLIERS[0], help="as for fit")
    add("--period", nargs="+", type=_number_or_text, metavar="P", help="as for fit")


def _add_search_options(discover: argparse.ArgumentParser) -> None:
    """Add the options on parallel workers, and on printing and saving the edges that are found."""
    add = discover.add_argument_group("the search").add_argument
    add("--jobs", dest="n_jobs", type=int, metavar="N", help="workers; -1 is one for each core")
    add("--json", action="store_true", help="print every edge as JSON")
    add("--save", type=Path, metavar="TOML", help="write the likely edges as a network file")


def _add_file_options(command: argparse.ArgumentParser, nargs: str) -> argparse._ArgumentGroup:
    """Add the files, and the group of options on how to read them, which is returned."""
    command.add_argument(
        "files", nargs=nargs, type=Path, metavar="FILE", help="one for each experiment"
    )
    group = command.add_argument_group("the file")
    add = group.add_argument
    add("--time", default=True, metavar="NAME", help="the time column (default: found)")
    add("--time-format", metavar="FORMAT", help="where the file leaves it open, as in %%d/%%m/%%Y")
    add("--no-time", dest="time", action="store_false", help="take the rows as they come")
    add("--decimate", type=int, metavar="K", help="filter, and keep every K-th sample")
    add("--header", type=int, default=True, metavar="LINE", help="the line of names; 0 for none")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    add("--encoding", help="of a text file that is not Unicode")
    add("--sheet", help="of a workbook with several tables")
    return group

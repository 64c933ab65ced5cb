"""Run the manual's examples, and write what they print and draw back into its pages.

A ``python`` block's output is the ``text`` block after it, and its figure is an image of the folder
``figures`` after that. A ``console`` block holds its own output, and a ``toml`` block is saved as
``loop.toml``. The blocks of a page share their variables.
"""

import argparse
import contextlib
import io
import re
import shlex
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

import bayes_netid as bn
from bayes_netid.cli import main

ROOT = Path(__file__).parents[1]
#: The contributors' examples change the package, so a test of their own runs them on a copy.
PAGES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/*.md")) - {ROOT / "docs/contributing.md"})]
EXAMPLE = re.compile(
    r"^```(?P<language>python|console|toml)\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n```text\n(?P<output>(?s:.*?))^```\n)?"
    r"(?P<image>\n!\[.*\]\((?P<figure>.*)\)\n)?",
    re.M,
)


def executed(page: Path, *, save_figures: bool = False) -> str:
    """Return a page with the present output of its examples, which run in a folder of their own."""
    names: dict[str, Any] = {}

    def run(example: re.Match[str]) -> str:
        language, code, printed = example["language"], example["code"], ""
        if language == "toml":
            Path("loop.toml").write_text(code)
        elif language == "console":
            commands = [line for line in code.splitlines() if line.startswith("$ ")]
            code = "".join(f"{line}\n{_printed_by_command(line)}" for line in commands)
        else:
            printed = _printed(exec, code, names)
        if example["figure"] and save_figures:
            plt.gcf().savefig(page.parent / example["figure"], dpi=100)
        plt.close("all")
        output = f"\n```text\n{printed}```\n" * bool(printed)
        return f"```{language}\n{code}```\n{output}{example['image'] or ''}"

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pd.option_context("display.width", 100, "display.max_columns", 20),
    ):
        return EXAMPLE.sub(run, page.read_text("utf-8"))


def _printed_by_command(line: str) -> str:
    def command() -> None:
        with contextlib.suppress(SystemExit) if "--help" in line else contextlib.nullcontext():
            if status := main(shlex.split(line)[2:]):
                raise RuntimeError(f"{line} ended with status {status}.")

    return _printed(command)


def _printed(function: Any, *arguments: Any) -> str:
    """Return the standard output of a call, with the package's warnings where they arose."""
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()) as stream:
        others = warnings.showwarning

        def show(message: Any, category: type[Warning], *place: Any) -> None:
            if category is bn.IdentificationWarning:
                print(textwrap.fill(f"IdentificationWarning: {message}", 96))
            else:
                others(message, category, *place)

        warnings.simplefilter("always", bn.IdentificationWarning)
        warnings.showwarning = show
        function(*arguments)
    return "".join(line.rstrip() + "\n" for line in stream.getvalue().rstrip().splitlines())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES)
    plt.switch_backend("Agg")
    for path in parser.parse_args().pages:
        path.write_text(executed(path.resolve(), save_figures=True), "utf-8")

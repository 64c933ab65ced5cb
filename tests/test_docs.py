"""The examples in the README and the manual."""

import json
import re
import shutil
import subprocess
import sys

import pytest

import bayes_netid as bn
from docs import examples
from docs.examples import ROOT
from tests.systems import mostly_statistical

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


def blocks(text):
    found = re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S)
    return [(language, code) for language, code in found if language not in ("sh", "text")]


RUNNABLE = [page for page in examples.PAGES if blocks(page.read_text("utf-8"))]
#: How far the figures that these calls print may move with their random draws.
BY_CHANCE = {"bn.compare": 0.2, "validate": 0.02, "forecast(": 0.03}
QUICK_PAGES = [ROOT / "docs" / name for name in ("tutorial-step-test.md", "command.md")]


@pytest.mark.parametrize(
    "page", mostly_statistical(RUNNABLE, QUICK_PAGES), ids=lambda page: page.name
)
def test_examples_print_what_the_page_shows(page):
    texts = page.read_text("utf-8"), examples.executed(page)
    for shown, found in zip(*map(examples.EXAMPLE.finditer, texts), strict=True):
        assert NUMBER.sub(" # ", found[0]).split() == NUMBER.sub(" # ", shown[0]).split()
        # What rests on random draws differs between the versions of PyMC and of LAPACK.
        chance = max((size for call, size in BY_CHANCE.items() if call in shown["code"]), default=0)
        for old, new in zip(NUMBER.findall(shown[0]), NUMBER.findall(found[0]), strict=True):
            last_digit = 10.0 ** -len(old.partition(".")[2])
            assert float(new) == pytest.approx(float(old), rel=0.02, abs=1.5 * last_digit + chance)


@pytest.mark.statistical
def test_one_file_and_one_registration_add_a_noise_model_or_a_target(tmp_path):
    """Do to a copy of the package what the contributors' page says, and run its examples."""
    shutil.copytree(ROOT / "bayes_netid", tmp_path / "bayes_netid")
    script = ""
    for _, code in blocks((ROOT / "docs" / "contributing.md").read_text("utf-8")):
        if new := re.match(r"# New file: (\S+)", code):
            assert not (tmp_path / new[1]).exists()
            (tmp_path / new[1]).write_text(code, "utf-8")
        elif code.startswith("# In bayes_netid/model/kinds.py"):
            kinds = tmp_path / "bayes_netid" / "model" / "kinds.py"
            mark = "#: Every parameter"
            kinds.write_text(kinds.read_text("utf-8").replace(mark, code + mark), "utf-8")
        else:
            script += code
    assert script.count("assert") >= 2
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page_and_notebook():
    listed = set(re.findall(r"^\| \[.*?\]\((.*?)\)", (ROOT / "README.md").read_text("utf-8"), re.M))
    files = {*PAGES, *ROOT.glob("notebooks/*.ipynb")} - {ROOT / "README.md"}
    assert {path.relative_to(ROOT).as_posix() for path in files} == listed


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_that_downloads_says_so_at_its_top(path):
    cells = ["".join(cell["source"]) for cell in json.loads(path.read_text("utf-8"))["cells"]]
    assert ("downloads" in cells[0]) == any("datasets.load" in cell for cell in cells)


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [*bn.__all__, *bn.plots.__all__, *bn.baselines.__all__, *bn.datasets.__all__]
    for owner in (bn.MISO, bn.MIMO, bn.Network, bn.EmpiricalBayes, bn.Posterior):
        names += dir(owner)
    in_code = {
        word for code in re.findall(r"`([^`\n]+)`", text) for word in re.findall(r"\w+", code)
    }
    assert [name for name in names if not name.startswith("_") and name not in in_code] == []

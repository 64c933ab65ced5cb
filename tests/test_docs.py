"""The examples in the README and the manual."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_netid as bn
from bayes_netid.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(text):
    found = re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S)
    return [(language, code) for language, code in found if language != "sh"]


def run_blocks(examples, data):
    data.to_csv("run.csv", index=False)
    shutil.copy(ROOT / "models" / "case1.toml", ".")
    names = {}
    for language, code in examples:
        if language == "toml":
            Path("loop.toml").write_text(code)
        elif language == "console":
            for line in code.splitlines():
                assert main(shlex.split(line)[2:]) == 0
        else:
            assert language == "python"
            exec(code, names)


RUNNABLE = [
    page for page in PAGES if blocks(page.read_text("utf-8")) and page.stem != "contributing"
]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_examples_run(page, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_blocks(blocks(page.read_text("utf-8")), data)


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


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [*bn.__all__, *bn.plots.__all__, *bn.baselines.__all__, *bn.datasets.__all__]
    for owner in (bn.MISO, bn.MIMO, bn.Network, bn.EmpiricalBayes, bn.Posterior):
        names += dir(owner)
    in_code = {
        word for code in re.findall(r"`([^`\n]+)`", text) for word in re.findall(r"\w+", code)
    }
    assert [name for name in names if not name.startswith("_") and name not in in_code] == []

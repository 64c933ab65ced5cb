"""The examples in the README and the manual."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import bayes_netid as bn
from bayes_netid.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    found = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    return [(language, code) for language, code in found if language != "sh"]


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data.to_csv("run.csv", index=False)
    shutil.copy(ROOT / "models" / "case1.toml", tmp_path)
    names = {}
    for language, code in blocks(page):
        if language == "toml":
            Path("loop.toml").write_text(code)
        elif language == "console":
            for line in code.splitlines():
                assert main(shlex.split(line)[2:]) == 0
        else:
            assert language == "python"
            exec(code, names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [*bn.__all__, *bn.plots.__all__, *bn.baselines.__all__, *bn.datasets.__all__]
    for owner in (bn.MISO, bn.Network, bn.EmpiricalBayes, bn.Posterior):
        names += dir(owner)
    assert [name for name in names if not name.startswith("_") and name not in text] == []

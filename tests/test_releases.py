"""What was saved with a release, or written against one, still works."""

import json
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayes_netid as bn
from bayes_netid.cli import main
from bayes_netid.support import compat
from tests.systems import SAVED, rarely, stated, two_inputs
from tests.test_docs import ROOT, blocks

#: As the release that wrote each file computed them. Neither is ever written again.
FIGURES = json.loads((SAVED / "figures.json").read_text())
RELEASES = ("0ef152b", "db0dd69", "8ec50d0")
WARNS = pytest.mark.filterwarnings("ignore::bayes_netid.IdentificationWarning")


def first_module(name, result):
    has_modules = "network" in name or "plant" in name
    return next(iter(result.values())) if has_modules else result


def figures(result):
    last, predicted = list(result.structure["delay"])[-1], np.hstack(result.predict())
    return {
        "table": result.table().to_numpy()[:, :4],
        "step_band": result.step_band(6, last).to_numpy()[-2:],
        "noise_spectrum": result.noise_spectrum([0.1, 1]).to_numpy(),
        "predict": predicted[np.isfinite(predicted)][-3:],
        "simulate": np.hstack(result.simulate())[-3:],
    }


def own_figures(name, result):
    """The figures of what only a plant, a curve or a trend has."""
    if "plant" in name:
        return {"gains": result.static_gain(), "outputs": result.simulate()[-2:]}
    if "curve" in name:
        return {"curve": result.curve().iloc[[0, 20, -1]]}
    return {"trend": result.components().iloc[[0, -1]]} if "trend" in name else {}


def allowance(key, found):
    """A band is drawn anew along eigenvectors, whose signs differ between processors."""
    if key not in ("step_band", "noise_spectrum"):
        return np.full(np.size(found), 1e-9)
    return np.repeat(0.05 * np.ptp(found, axis=1), found.shape[1])


@pytest.mark.parametrize("name", FIGURES)
def test_a_saved_file_has_the_same_figures_and_can_be_saved_anew(name, tmp_path):
    released = bn.load(SAVED / name)
    released.save(tmp_path / name)
    saved_anew = bn.load(tmp_path / name)
    old, new = first_module(name, released), first_module(name, saved_anew)
    assert (old.summary(), old.structure) == (new.summary(), new.structure)
    for result in (old, new):
        for key, found in figures(result).items():
            expected, slack = FIGURES[name][key], allowance(key, found)
            assert np.allclose(np.ravel(found), expected, rtol=1e-5, atol=slack), key
    for result in (released, saved_anew):
        for key, found in own_figures(name, result).items():
            assert_allclose(np.ravel(found), FIGURES[name][key], rtol=1e-5, atol=1e-9, err_msg=key)


@pytest.mark.filterwarnings("ignore:Found dimension named 'sample'")  # ArviZ 1, of the model's
def test_constants_of_format_2_have_become_parameters():
    result = bn.load(SAVED / "v2_multirate_posterior.nc")
    assert "88% of the noise with time constant 2.046, shared pole 0.7142" in result.summary()
    miso = bn.MISO(rarely(two_inputs(n=400)), **stated() | result.structure)
    with miso.to_pymc(), compat.interpreted():
        found = pm.compute_log_likelihood(
            result.idata, extend_inferencedata=False, progressbar=False
        )
    assert np.isfinite(found["output"]).all()
    assert bn.load(SAVED / "v2_simulation.nc").structure["settings"]["focus"] == "simulation"


def run_blocks(examples, data):
    data.to_csv("run.csv", index=False)
    shutil.copy(ROOT / "models" / "case1.toml", ".")
    names = {}
    for language, code in examples:
        if language == "toml":
            Path("loop.toml").write_text(code)
        elif language == "console":
            for line in (line for line in code.splitlines() if line.startswith("$ ")):
                assert main(shlex.split(line)[2:]) == 0
        else:
            assert language == "python"
            exec(code, names)


def released_pages():
    """Each page's examples, unless an earlier release has the same ones."""

    def git(*arguments):
        return subprocess.check_output(["git", *arguments], cwd=ROOT, encoding="utf-8")

    seen = [[]]
    for commit in RELEASES:
        try:
            names = git("ls-tree", "--name-only", commit, "README.md", "docs/").split()
        except (OSError, subprocess.CalledProcessError):
            yield pytest.param([], id=commit, marks=pytest.mark.skip("needs the git history"))
            continue
        # The contributors' examples add files to the package, and are no programs of a user's.
        pages = [name for name in names if name.endswith(".md") and "contributing" not in name]
        for name in pages:
            page = git("show", f"{commit}:{name}")
            shows_a_warning = "\nIdentificationWarning: " in page
            if (found := blocks(page)) not in seen:
                seen.append(found)
                marks = [WARNS] if shows_a_warning else []
                yield pytest.param(found, id=f"{commit}:{name}", marks=marks)


@pytest.mark.statistical
@pytest.mark.parametrize("examples", list(released_pages()))
def test_released_examples_run_unchanged(examples, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_blocks(examples, data)

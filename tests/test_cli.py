"""The command."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import bayes_netid as bn
from bayes_netid.cli import main

MODEL = "--output w3 --inputs w1 w2 w4 --target w1 --nb 2 --nf 2"
NETWORK = Path(__file__).parents[1] / "models" / "case1.toml"


@pytest.fixture
def run(data, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    data.to_csv("run.csv", index=False)

    def run(words, *more):
        return main([*words.split(), *map(str, more)]), *capsys.readouterr()

    return run


def test_demo(run):
    status, out, err = run("demo")
    assert (status, err) == (0, "")
    assert "q⁻¹" in out
    assert "true θ is (1, 0.05, 1, 0.6)" in out


def test_json_and_saving(run, eb):
    content = json.loads(run(f"fit run.csv {MODEL} --json --dt 0.5 --save fit.nc")[1])
    assert_allclose(content["theta"], eb.theta)
    assert content["noise_variance"] == pytest.approx(eb.noise_variance)
    assert bn.load("fit.nc").summary() == eb.summary()


def test_a_network_file_supplies_the_model(run):
    by_network = run("fit run.csv --output w3 --target w1 --network", NETWORK)
    assert by_network == run(f"fit run.csv {MODEL}")


def test_options_reach_the_model(run):
    options = "--delay w1=1 w2=0 --kernel dc --length 30 --no-offset --form equation-error"
    _, out, _ = run(f"fit run.csv run.csv {MODEL} {options}")
    assert "w2 (delay 0)" in out
    assert "equation-error form, dc kernel, length 30, transient\n" in out
    assert "2 experiments" in out
    assert "non-parametric" in run("fit run.csv --output w3 --inputs w1 w2 w4")[1]
    assert "250 of 250 used, dt = 0.2" in run(f"fit run.csv {MODEL} --decimate 2 --dt 0.1")[1]


def test_mcmc_keeps_the_json_clean(run):
    _, out, err = run(f"fit run.csv {MODEL} --mcmc --draws 40 --chains 2 --seed 0 --json")
    content = json.loads(out)
    assert abs(content["comparison"]["b1"]["shift"]) < 1.5
    assert "effective sample size" in err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"fit absent.csv {MODEL}", "no file 'absent.csv'"),
        (f"fit run.csv {MODEL} --output w7", "no column 'w7'"),
        (f"fit run.csv {MODEL} --delay soon", "--delay takes"),
        (f"fit run.csv {MODEL} --save run.csv", "overwrite"),
        ("discover run.csv --save=~/run.csv", "overwrite"),
        ("discover ~/run.csv --save=run.csv", "overwrite"),
        ("fit run.csv --output w3", "--inputs"),
    ],
)
def test_errors_are_one_line(run, words, message):
    status, out, err = run(words)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err

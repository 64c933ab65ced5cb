"""Work that would not fit in memory is refused, and the command never shows a traceback."""

import gzip
import re
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest

import bayes_netid as bn
from bayes_netid.cli import main
from bayes_netid.support.memory import check_memory
from tests.systems import SAVED


@pytest.fixture
def little(monkeypatch):
    monkeypatch.setattr("bayes_netid.support.memory._machine", lambda: 2e7)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_the_limits_of_the_process_are_seen(tmp_path, flag):
    path = tmp_path / "big.csv.gz"
    path.write_bytes(gzip.compress(b"u,y\n") + gzip.compress(b"1,2\n" * 1_000_000) * 50)
    line = f"ulimit {flag} 3000000; exec {sys.executable} -m bayes_netid fit {path} --output y"
    run = subprocess.run(["bash", "-c", f"{line} --inputs u"], capture_output=True, text=True)
    assert (run.returncode, run.stderr.count("\n")) == (2, 1)
    needed, available = map(float, re.findall(r"([\d.]+) GB", run.stderr))
    assert available < 3.1 < needed


def test_the_two_figures_differ(little):
    with pytest.raises(MemoryError, match=r"0\.020001 GB of memory, and 0\.02 GB"):
        check_memory(2.0001e7, "This", "it")


def test_an_archive_is_judged_by_its_whole_content(little, tmp_path):
    digits = np.random.default_rng(0).integers(48, 50, 40_000_000, np.uint8).tobytes()
    (tmp_path / "big.csv.gz").write_bytes(gzip.compress(digits, 1))
    with pytest.raises(MemoryError, match=r"needs about 0\.1[56]"):
        bn.read(tmp_path / "big.csv.gz")


@pytest.mark.parametrize("name", ["short.csv", "words.csv", "zeros.npz", "zeros.parquet"])
def test_a_small_file_of_many_cells_is_refused(little, tmp_path, name):
    path, zeros = tmp_path / name, np.zeros(1_000_000)
    if name.endswith(".csv"):
        path.write_text(
            "u,y\n" + ("1,2\n" * 400_000 if name == "short.csv" else "ON,2\n" * 150_000)
        )
    elif name.endswith(".npz"):
        np.savez_compressed(path, u=zeros)
    else:
        pd.DataFrame({"u": zeros}).to_parquet(path)
    with pytest.raises(MemoryError, match=f"{name}: .* too large"):
        bn.read(path)


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [(MemoryError, 2, "memory"), (KeyboardInterrupt, 130, "Interrupted"), (KeyError, 1, "report")],
)
def test_any_failure_of_the_command_is_one_line(monkeypatch, capsys, error, status, words):
    def fail(name):
        raise error

    monkeypatch.setattr(bn.Network, "example", fail)
    assert main(["demo"]) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    with pytest.raises(error):
        main(["--traceback", "demo"])


def test_bands_in_blocks_are_those_of_all_draws_at_once(saved_eb, monkeypatch):
    saved = SAVED
    trend = bn.load(saved / "v3_process_trend.nc")
    network = bn.load(saved / "v2_shared_network.nc").to_network()
    other = list(saved_eb.structure["delay"])[-1]

    def bands():
        return [
            saved_eb.step_band(40),
            saved_eb.impulse_band(40, other),
            saved_eb.frequency_band(),
            saved_eb.noise_spectrum(),
            trend.step_band(40),
            trend.components(),
            network.frequency_band(*network.nodes[:2]),
        ]

    whole = bands()
    monkeypatch.setattr("bayes_netid.results.bands._BLOCK", 30_000)
    for found, expected in zip(bands(), whole, strict=True):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-12)


def test_a_band_that_cannot_fit_is_refused(saved_eb):
    network = bn.Network.example("case1")
    for band in (saved_eb.step_band, saved_eb.impulse_band, partial(network.step_band, "w1", "w3")):
        with pytest.raises(MemoryError, match="too large.*its length"):
            band(10**13)

"""Streams without our symbols, workers that are spawned, and threads."""

import contextlib
import io
import logging
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose

import bayes_netid as bn
from bayes_netid.bayes import sampling
from bayes_netid.support import compat
from bayes_netid.support.symbols import in_ascii
from benchmarks.common import quietly
from tests.systems import CASE, SAVED, SISO, stated, switching, two_inputs


def printed(thing, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    with contextlib.redirect_stdout(stream):
        print(thing, flush=True)
    return stream.buffer.getvalue().decode(encoding)


@pytest.fixture(scope="module")
def saved():
    return [bn.load(path) for path in sorted(SAVED.glob("v[23]*.nc"))]


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437", "cp932"])
def test_everything_prints_on_any_stream(encoding, eb, case1, data, saved):
    for thing in (eb, eb.summary(), eb.validate(), case1, bn.MISO(data, **CASE), *saved):
        whole, found = printed(thing, "utf-8"), printed(thing, encoding)
        assert "\\" not in found
        assert found.count("?") == whole.count("?")
        assert found.count("-") >= whole.count("-") + whole.count("−") + whole.count("⁻")


def test_a_summary_itself_keeps_its_symbols(eb):
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "ascii")):
        assert "q⁻¹" in eb.summary()


def test_the_symbols_in_ascii():
    text = "F(q) = 1 − 0.8 q⁻¹ + 0.1 q⁻¹², σ̄² ± 1, u → 温"
    assert in_ascii(text) == r"F(q) = 1 - 0.8 q^-1 + 0.1 q^-12, sigma_bar^2 +/- 1, u -> \u6e29"


def test_the_command_in_a_pipe_of_ascii():
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    command = [sys.executable, "-m", "bayes_netid", "demo"]
    text = subprocess.check_output(command, env=environment, text=True)
    assert "w1 -> w3" in text
    assert "q^-2" in text
    assert "?" not in text


def test_workers_are_spawned_on_macos_and_draw_the_same(monkeypatch):
    miso = bn.MISO(switching(), **SISO, process=bn.Process(1))
    options = {"draws": 10, "tune": 10, "chains": 2, "seed": 0, "progressbar": False}
    serial = quietly(miso.sample, cores=1, **options)
    methods, sample = [], pm.sample

    def watched(*arguments, **keywords):
        methods.append(keywords["mp_ctx"])
        return sample(*arguments, **keywords)

    monkeypatch.setattr(pm, "sample", watched)
    monkeypatch.setattr(sampling, "sys", type("sys", (), {"platform": "darwin"}))
    spawned = quietly(miso.sample, cores=2, **options)
    assert methods == ["spawn"]
    assert_allclose(spawned.theta, serial.theta, rtol=1e-6)


@pytest.mark.parametrize("options", [stated(), stated(form="equation-error", trend="linear")])
def test_threads_that_share_the_evidence_get_the_values_of_serial_calls(options):
    model = bn.MISO(two_inputs(n=200), **options).to_pymc(marginalize=True)
    with compat.interpreted():  # as samplers do, each thread gets its own function of the same Op
        density = model.logp()
        function, *copies = (model.compile_fn(density, inputs=model.value_vars).f for _ in range(4))
        start = model.initial_point()
    rng = np.random.default_rng(0)
    points = [
        {k: v + 0.02 * rng.normal(size=v.shape) for k, v in start.items()} for _ in range(150)
    ]

    def values(own):
        return [float(own(**point)) for point in points]

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(values, copies))
    assert_allclose(together, [values(function)] * 3, atol=1e-4, rtol=0)


@pytest.mark.parametrize("block", [compat.interpreted, compat.exact_arithmetic, compat.quiet])
def test_overlapping_blocks_put_the_settings_back(block):
    def settings():
        config = pytensor.config
        return config.mode, config.cxx, config.numba__fastmath, logging.getLogger("pymc").level

    before, entered, may_leave = settings(), threading.Event(), threading.Event()

    def first():
        with block():
            entered.set()
            may_leave.wait(60)

    thread = threading.Thread(target=first)
    thread.start()
    entered.wait(60)
    with block():
        inside = settings()
        may_leave.set()
        thread.join()
        assert settings() == inside != before
    assert settings() == before

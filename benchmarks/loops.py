"""Margins of simulated loops against the true ones, and a double integrator under feedback."""

import argparse
from typing import Any, NamedTuple

import control
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayes_netid as bn
from benchmarks.common import each, show

FIGURES = ("gain_margin", "phase_margin", "crossover", "peak_sensitivity")
CALLS = ("its process", "chosen orders", "no target")


class Loop(NamedTuple):
    """A sampled ``plant`` of so many ``poles``, a ``controller`` for it, and a record."""

    plant: control.TransferFunction
    poles: int
    controller: control.TransferFunction
    data: pd.DataFrame


def in_closed_loop(plant: Any, controller: Any, setpoint: np.ndarray, noise: np.ndarray) -> Any:
    """Return the record of u = C (setpoint − y), with noise added to y."""
    u = control.forced_response(control.feedback(controller, plant), U=setpoint - noise).outputs
    sensitivity = control.feedback(1, controller * plant)
    error = control.forced_response(sensitivity, U=setpoint - noise).outputs
    return pd.DataFrame({"u": u, "y": setpoint - error})


def random_loop(seed: int) -> Loop:
    """Return one or two lags with a dead time, under Skogestad's PI tuning.

    Half of the records are made in closed loop. The noise is white or coloured.
    """
    rng = np.random.default_rng(seed)
    poles = int(rng.integers(1, 3))
    gain = np.exp(rng.uniform(-1, 1))
    lags = rng.uniform(8, 30) * np.array([1, rng.uniform(0.2, 0.6)])[:poles]
    dead_time = int(rng.integers(2, 10))
    s = control.tf("s")
    z = control.tf("z")
    continuous = control.tf(gain, 1)
    for lag in lags:
        continuous /= 1 + lag * s
    plant = control.tf(*control.tfdata(control.c2d(continuous, 1)), True) / z**dead_time

    apparent_delay = dead_time + 0.5 + lags[1:].sum() / 2
    proportional = lags[0] / (gain * apparent_delay * rng.uniform(2, 3))
    controller = proportional * (1 + z / (z - 1) / min(lags[0], 8 * apparent_delay))

    n = int(rng.integers(400, 1200))
    steps = np.repeat(rng.choice([-1.0, 1.0], n), 15)[: n + 200]
    pole = rng.choice([0, 0.8])
    noise = 0.1 * np.sqrt(1 - pole**2) * lfilter([1], [1, -pole], rng.standard_normal(n + 200))
    if rng.random() < 0.5:
        data = in_closed_loop(plant, controller, steps, noise)
    else:
        data = pd.DataFrame({"u": steps, "y": control.forced_response(plant, U=steps).outputs})
        data["y"] += gain * noise
    return Loop(plant, poles, controller, data[200:])


def true_margins(loop: Loop) -> list[float]:
    """Return the `FIGURES` by python-control, from the response on a dense grid."""
    omega = np.geomspace(1e-3, 3.1, 2000)
    z = np.exp(1j * omega)
    response = control.frd(loop.controller(z) * loop.plant(z), omega)
    # python-control gives three margins, and then the frequency of each.
    found = control.stability_margins(response)
    gain_margin, phase_margin, distance_to_minus_one = found[:3]
    _, crossover, _ = found[3:]
    return [gain_margin, phase_margin, crossover, 1 / distance_to_minus_one]


def margins_run(seed: int) -> list[dict[str, Any]]:
    """Say for each of the `CALLS` whether each 90% interval holds the true figure."""
    loop = random_loop(seed)
    truth = pd.Series(true_margins(loop), FIGURES)
    keywords = [{"process": bn.Process(loop.poles)}, {"target": "u"}, {}]
    rows = []
    for call, own in zip(CALLS, keywords, strict=True):
        result = bn.MISO(loop.data, output="y", inputs=["u"], **own).fit(progressbar=False)
        table = result.margins(loop.controller).loc[list(FIGURES)]
        is_inside = (table["lower"] <= truth) & (truth <= table["upper"])
        rows.append({"call": call, **is_inside})
    return rows


def beam_run(seed: int) -> dict[str, Any]:
    """Fit K / (s² (1 + τ s)) to a record under a lead controller, and return relative errors."""
    rng = np.random.default_rng(seed)
    dt = 0.02
    gain = rng.uniform(3, 10)
    lag = rng.uniform(0.06, 0.15)
    s = control.tf("s")
    plant = control.c2d(gain / (s**2 * (1 + lag * s)), dt)
    crossover = 0.3 / lag
    lead = crossover**2 / (4 * gain) * (1 + 4 * s / crossover) / (1 + s / (4 * crossover))
    setpoint = 0.1 * np.repeat(rng.choice([-1.0, 1.0], 30), 60)
    noise = 0.002 * rng.standard_normal(len(setpoint))
    data = in_closed_loop(plant, control.c2d(lead, dt, "tustin"), setpoint, noise)[300:]
    data += [0.05, 0.2]  # the operating point

    process = bn.Process(1, dead_time=False)
    miso = bn.MISO(data, output="y", inputs=["u"], process=process, integrator=2, dt=dt)
    result = miso.fit(progressbar=False)
    truth = np.array([gain, lag])
    lower, upper = result.interval().T
    return {
        "error": np.abs(result.theta / truth - 1).max(),
        "covered": ((lower <= truth) & (truth <= upper)).mean(),
        "warned": bool(result.notes),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.runs)
    runs = pd.DataFrame([row for rows in each(margins_run, seeds=seeds) for row in rows])
    show("The share of 90% intervals that hold the truth", runs.groupby("call", sort=False).mean())
    beams = pd.DataFrame(each(beam_run, seeds=seeds))
    beams["within 10%"] = beams["error"] < 0.1
    show("A double integrator with a lag", beams.agg(["mean", "max"]))


if __name__ == "__main__":
    main()

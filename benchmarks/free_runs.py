"""Free runs on the held-out rows of real recordings, beside ARX, N4SID and output error.

BAYES_NETID_DATA must name a folder with the recordings; docs/results.md lists them.
"""

import contextlib
import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import dlsim, lfilter

import bayes_netid as bn
from benchmarks.common import goodness, quietly, show


class Recording(NamedTuple):
    """The first ``fitted`` rows are fitted. The baselines are told when inputs act ``at_once``."""

    data: pd.DataFrame
    output: str
    inputs: list[str]
    fitted: int
    at_once: bool = False

    def score(self, run: np.ndarray) -> float:
        """Return 100 (1 − ‖y − ŷ‖ / ‖y − mean y‖) on the rest; NaN if the run diverges."""
        measured = self.data[self.output].to_numpy()
        with np.errstate(all="ignore"):
            fit = 100 * goodness(measured[self.fitted :], run[self.fitted :])
        return fit if fit > -1000 else np.nan

    @property
    def delay(self) -> int:
        """The first lag at which the baselines let an input act."""
        return 0 if self.at_once else 1

    @property
    def centred(self) -> np.ndarray:
        """The output and the inputs (1 + n_inputs, n), less their means in the fitted rows."""
        signals = self.data[[self.output, *self.inputs]]
        return (signals - signals[: self.fitted].mean()).to_numpy().T


def recordings() -> dict[str, Recording]:
    folder = Path(os.environ["BAYES_NETID_DATA"])

    def daisy(
        name: str, output: int, inputs: list[int], fitted: int, at_once: bool = False
    ) -> Recording:
        """Read a file of the DaISy collection, whose signals go by their columns' numbers."""
        data = bn.read(folder / "daisy" / f"{name}.dat")
        return Recording(data, f"column{output}", [f"column{k}" for k in inputs], fitted, at_once)

    cell = bn.read(folder / "armadillo" / "armadillo_data_H2.csv")[:-1]
    well = {
        name: pd.read_csv(folder / "well" / f"{name}_nb1.csv", index_col=0, parse_dates=True)[name]
        for name in ("head", "rain", "evap")
    }
    well["head"] = well["head"].resample("D").mean().interpolate()
    fortnights = pd.DataFrame(well).dropna().resample("14D").mean()
    return {
        "exchanger": daisy("exchanger", output=3, inputs=[2], fitted=3000, at_once=True),
        "winding": daisy("winding", output=6, inputs=[1, 2, 3, 4, 5], fitted=1750, at_once=True),
        "CD arm, 3": daisy("CD_player_arm", output=3, inputs=[1, 2], fitted=1433),
        "CD arm, 4": daisy("CD_player_arm", output=4, inputs=[1, 2], fitted=1433),
        "dryer": daisy("dryer2", output=5, inputs=[2, 3, 4], fitted=606),
        "robot arm": daisy("robot_arm", output=2, inputs=[1], fitted=716),
        "heating": daisy("heating_system", output=3, inputs=[2], fitted=500),
        "Armadillo": Recording(cell, "T_int", ["P_hea", "T_ext", "I_sol"], fitted=162),
        "well": Recording(fortnights, "head", ["rain", "evap"], fitted=540, at_once=True),
    }


def ours(recording: Recording, focus: str) -> tuple[float, bool]:
    """Return the score of a fit that is given names alone, and whether it warned."""
    fitted_rows = recording.data[: recording.fitted]
    miso = bn.MISO(fitted_rows, output=recording.output, inputs=recording.inputs, focus=focus)
    result = quietly(miso.fit, progressbar=False)
    run = quietly(result.simulate, recording.data).to_numpy()
    return recording.score(run), bool(result.notes)


class Candidate(NamedTuple):
    """A baseline's model of one order, given by its BIC and its free run."""

    bic: float
    run: np.ndarray


def arx(recording: Recording) -> np.ndarray:
    """Return the free run of a least-squares ARX model, with the order from 1 to 20 by BIC."""
    y, *inputs = recording.centred
    highest_order = 20
    rows = slice(highest_order, recording.fitted)  # the same for every order

    def fit(order: int) -> Candidate:
        columns = [-np.roll(y, lag) for lag in range(1, order + 1)]
        for u in inputs:
            columns += [np.roll(u, lag) for lag in range(recording.delay, order + 1)]
        regressors = np.transpose(columns)[rows]
        solution = np.linalg.lstsq(regressors, y[rows])[0]
        variance = np.mean((y[rows] - regressors @ solution) ** 2)
        n = len(regressors)
        bic = n * np.log(variance) + len(solution) * np.log(n)

        a = np.append(1, solution[:order])
        numerators = solution[order:].reshape(len(inputs), -1)
        run = np.zeros(len(y))
        for b, u in zip(numerators, inputs, strict=True):
            run += lfilter(np.pad(b, (recording.delay, 0)), a, u)
        return Candidate(bic, run)

    candidates = [fit(order) for order in range(1, highest_order + 1)]
    return min(candidates, key=lambda candidate: candidate.bic).run


def n4sid(recording: Recording) -> np.ndarray:
    """Return the free run of SIPPY's N4SID model, with the order from 1 to 10 by BIC."""
    from sippy_unipi import system_identification

    signals = recording.centred
    y = signals[:1]
    u = signals[1:]
    n = recording.fitted
    options = {"IC": "BIC", "SS_orders": [1, 10], "SS_D_required": recording.at_once}
    with contextlib.redirect_stdout(io.StringIO()):
        model = system_identification(y[:, :n], u[:, :n], "N4SID", **options)
    _, run, _ = dlsim((model.A, model.B, model.C, model.D, 1), u.T)
    return run[:, 0]


def output_error(recording: Recording) -> np.ndarray:
    """Return the free run of a B/F for each input, all of one order from 1 to 6 by BIC."""
    target, *others = recording.inputs
    _, *inputs = recording.centred
    n = recording.fitted

    def fit(order: int) -> Candidate:
        nb = order + 1 if recording.at_once else order
        model = bn.baselines.direct(
            recording.data[:n],
            output=recording.output,
            inputs=recording.inputs,
            target=target,
            nb=nb,
            nf=order,
            delay=recording.delay,
            orders=dict.fromkeys(others, (nb, order)),
            noise_orders=(0, 0),
        )
        n_parameters = len(inputs) * (nb + order)
        bic = n * np.log(model.noise_variance) + n_parameters * np.log(n)

        run = np.zeros(len(recording.data))
        for name, u in zip(recording.inputs, inputs, strict=True):
            run += np.convolve(model.impulse_response(len(u), name), u)[: len(u)]
        return Candidate(bic, run)

    candidates = [fit(order) for order in range(1, 7)]
    return min(candidates, key=lambda candidate: candidate.bic).run


def main() -> None:
    baselines: list[Callable[[Recording], np.ndarray]] = [arx, n4sid, output_error]
    rows = {}
    for name, recording in recordings().items():
        default, warned = ours(recording, "prediction")
        simulation, _ = ours(recording, "simulation")
        # The baselines run on centred signals, so the output's mean is added again.
        mean = recording.data[recording.output][: recording.fitted].mean()
        scores = {}
        for baseline in baselines:
            with np.errstate(all="ignore"):
                scores[baseline.__name__] = recording.score(baseline(recording) + mean)
        rows[name] = {
            "default": default,
            "warned": warned,
            "simulation": simulation,
            **scores,
            "lead": simulation - np.nanmax(list(scores.values())),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").round(1)
    lead = table["lead"].median()
    show(f"The simulation focus leads the best baseline by a median of {lead}", table)


if __name__ == "__main__":
    main()

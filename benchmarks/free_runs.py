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
        with np.errstate(all="ignore"):
            fit = 100 * goodness(
                self.data[self.output].to_numpy()[self.fitted :], run[self.fitted :]
            )
        return fit if fit > -1000 else np.nan

    @property
    def centred(self) -> np.ndarray:
        """The output and the inputs (1 + n_inputs, n), less their means in the fitted rows."""
        signals = self.data[[self.output, *self.inputs]]
        return (signals - signals[: self.fitted].mean()).to_numpy().T


def recordings() -> dict[str, Recording]:
    folder = Path(os.environ["BAYES_NETID_DATA"])

    def daisy(name: str, output: int, inputs: list[int], *rest: int) -> Recording:
        data = bn.read(folder / "daisy" / f"{name}.dat")
        return Recording(data, f"column{output}", [f"column{k}" for k in inputs], *rest)

    cell = bn.read(folder / "armadillo" / "armadillo_data_H2.csv")[:-1]
    well = {
        name: pd.read_csv(folder / "well" / f"{name}_nb1.csv", index_col=0, parse_dates=True)[name]
        for name in ("head", "rain", "evap")
    }
    well["head"] = well["head"].resample("D").mean().interpolate()
    fortnights = pd.DataFrame(well).dropna().resample("14D").mean()
    return {
        "exchanger": daisy("exchanger", 3, [2], 3000, True),
        "winding": daisy("winding", 6, [1, 2, 3, 4, 5], 1750, True),
        "CD arm, 3": daisy("CD_player_arm", 3, [1, 2], 1433),
        "CD arm, 4": daisy("CD_player_arm", 4, [1, 2], 1433),
        "dryer": daisy("dryer2", 5, [2, 3, 4], 606),
        "robot arm": daisy("robot_arm", 2, [1], 716),
        "heating": daisy("heating_system", 3, [2], 500),
        "Armadillo": Recording(cell, "T_int", ["P_hea", "T_ext", "I_sol"], 162),
        "well": Recording(fortnights, "head", ["rain", "evap"], 540, True),
    }


def ours(recording: Recording, focus: str) -> tuple[float, bool]:
    """Return the score of a fit that is given names alone, and whether it warned."""
    data, output, inputs, fitted, _ = recording
    miso = bn.MISO(data[:fitted], output=output, inputs=inputs, focus=focus)
    result = quietly(miso.fit, progressbar=False)
    return recording.score(quietly(result.simulate, data).to_numpy()), bool(result.notes)


def arx(recording: Recording) -> np.ndarray:
    """Least squares, with the order from 1 to 20 by BIC."""
    (y, *inputs), first, most = recording.centred, int(not recording.at_once), 20

    def fit(order: int) -> tuple[float, np.ndarray]:
        columns = [-np.roll(y, k) for k in range(1, order + 1)]
        columns += [np.roll(u, k) for u in inputs for k in range(first, order + 1)]
        rows = np.transpose(columns)[most : recording.fitted]
        solution = np.linalg.lstsq(rows, y[most : recording.fitted])[0]
        variance = np.mean((y[most : recording.fitted] - rows @ solution) ** 2)
        numerators = np.pad(solution[order:].reshape(len(inputs), -1), [(0, 0), (first, 0)])
        a = np.append(1, solution[:order])
        run = sum(lfilter(b, a, u) for b, u in zip(numerators, inputs, strict=True))
        return len(rows) * np.log(variance) + len(solution) * np.log(len(rows)), run

    return min(map(fit, range(1, most + 1)), key=lambda pair: pair[0])[1]


def n4sid(recording: Recording) -> np.ndarray:
    """SIPPY's, with the order from 1 to 10 by BIC."""
    from sippy_unipi import system_identification

    signals, n = recording.centred, recording.fitted
    options = {"IC": "BIC", "SS_orders": [1, 10], "SS_D_required": recording.at_once}
    with contextlib.redirect_stdout(io.StringIO()):
        model = system_identification(signals[:1, :n], signals[1:, :n], "N4SID", **options)
    return dlsim((model.A, model.B, model.C, model.D, 1), signals[1:].T)[1][:, 0]


def output_error(recording: Recording) -> np.ndarray:
    """A B/F for each input, all of one order from 1 to 6 by BIC."""
    data, output, inputs, n, at_once = recording

    def fit(order: int) -> tuple[float, np.ndarray]:
        nb, signals = order + at_once, {"output": output, "inputs": inputs, "target": inputs[0]}
        orders = {"orders": dict.fromkeys(inputs[1:], (nb, order)), "noise_orders": (0, 0)}
        model = bn.baselines.direct(
            data[:n], **signals, nb=nb, nf=order, delay=int(not at_once), **orders
        )
        pairs = zip(inputs, recording.centred[1:], strict=True)
        run = sum(np.convolve(model.impulse_response(len(u), k), u)[: len(u)] for k, u in pairs)
        return n * np.log(model.noise_variance) + len(inputs) * (nb + order) * np.log(n), run

    return min(map(fit, range(1, 7)), key=lambda pair: pair[0])[1]


def main() -> None:
    baselines: list[Callable[[Recording], np.ndarray]] = [arx, n4sid, output_error]
    rows = {}
    for name, recording in recordings().items():
        row = dict(zip(["default", "warned"], ours(recording, "prediction"), strict=True))
        row["simulation"] = ours(recording, "simulation")[0]
        mean = recording.data[recording.output][: recording.fitted].mean()
        with np.errstate(all="ignore"):
            scores = {run.__name__: recording.score(run(recording) + mean) for run in baselines}
        rows[name] = row | scores | {"lead": row["simulation"] - np.nanmax([*scores.values()])}
    table = pd.DataFrame.from_dict(rows, orient="index").round(1)
    show(
        f"The simulation focus leads the best baseline by a median of {table['lead'].median()}",
        table,
    )


if __name__ == "__main__":
    main()

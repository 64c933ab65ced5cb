"""How well Markov chains have mixed: R-hat and the effective sample size (ESS), by ArviZ."""

import numpy as np
import xarray as xr

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.support import compat

#: The limits of Vehtari and others (2021), and the share of draws that may diverge.
MOST_R_HAT, LEAST_ESS, MOST_DIVERGENT = 1.01, 400, 0.005

#: With fewer draws on an imputation, taking off their mean would remove much of their own spread.
_FEWEST_FOR_A_MEAN = 8


def mixing(columns: Array, chains: int) -> dict[str, Array]:
    """Return R-hat and the bulk ESS of each column of draws, which come chain by chain."""
    az = compat.arviz()
    values = columns.reshape(chains, -1, columns.shape[1])
    draws = xr.Dataset({"value": (("chain", "draw", "parameter"), values)})
    with np.errstate(all="ignore"):  # a stuck chain gives NaN, which is reported
        r_hat = az.rhat(draws)["value"].values if chains > 1 else np.full(columns.shape[1], np.nan)
        return {"r_hat": r_hat, "ess": az.ess(draws, method="bulk")["value"].values}


def within_imputations(columns: Array, imputations: Indices) -> Array:
    """Remove the differences between imputations from draws, before R-hat and the ESS are found.

    ``columns`` is (n_chains · n_draws, n), and ``imputations`` (n_chains, n_draws) says on which
    imputation of the record each draw was made. The imputations differ on purpose, which must not
    count as poor mixing. So each one's mean is taken off its draws, if all have enough of them.
    Each chain is then sorted by imputation, since the draws on one form a Markov chain of their
    own.
    """
    numbers, counts = np.unique(imputations, return_counts=True)
    centred = columns.reshape(*imputations.shape, -1).copy()
    if counts.min() >= _FEWEST_FOR_A_MEAN:
        for number in numbers:
            centred[imputations == number] -= centred[imputations == number].mean(axis=0)
    order = np.argsort(imputations, axis=1, kind="stable")
    return np.take_along_axis(centred, order[:, :, None], axis=1).reshape(columns.shape)

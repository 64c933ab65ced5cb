"""A disturbance that the output shares with the target's input: declared, and left undeclared."""

import argparse

import numpy as np
import pandas as pd

import bayes_netid as bn
from bayes_netid.network.description import Module, Shared
from bayes_netid.network.random import random_sparse
from benchmarks.common import Case, case, each, show

N = 2000


def sharing(name: str, seed: int) -> Case:
    """Return case 1 with shared noise, or a random network in which the first input has it."""
    if name == "case1":
        return case(name)._replace(network=bn.Network.example("shared"))
    plain = case(name, seed)
    rng = np.random.default_rng(seed)
    filters = {
        name: Module((rng.choice([-1.0, 1.0]), rng.uniform(-0.8, 0.8)), (1, rng.uniform(-0.7, 0.7)))
        for name in (plain.inputs[0], plain.output)
    }
    network = bn.Network(plain.network._nodes, plain.network.modules, [Shared(filters, 0.5)])
    return plain._replace(network=network)


def one_run(name: str, seed: int) -> dict[str, float]:
    problem = sharing(name, seed)
    network, edge = problem.network, (problem.inputs[0], problem.output)
    data, figures = network.simulate(N, seed=seed, burn_in=100), {}
    unaware = bn.Network(network._nodes, network.modules)
    for label, stated in (("declared", network), ("undeclared", unaware)):
        fits = stated.fit(data, [edge], n_jobs=1, progressbar=False)
        lower, upper = fits[edge].interval().T
        truth = problem.truth.theta
        figures[f"{label}: fit"] = problem.fit_of(fits[edge].theta)
        figures[f"{label}: covered"] = np.mean((lower < truth) & (truth < upper))
        figures[f"{label}: named"] = {*edge} in map(set, fits.shared_noise)
        figures[f"{label}: warned"] = bool(fits[edge].notes)
    # The same noise at each node, but from sources of their own.
    (shared,), rng = network._shared, np.random.default_rng([3, seed])
    apart = [shared._replace(filters={name: module}) for name, module in shared.filters.items()]
    clean = bn.Network(network._nodes, network.modules, apart).simulate(N, seed=rng, burn_in=100)
    theta = unaware.miso(clean, output=edge[1], target=edge[0]).fit(progressbar=False).theta
    return figures | {"were it not shared: fit": problem.fit_of(theta)}


def whole_run(seed: int) -> dict[str, float]:
    """Fit a clean network from its edges alone, and run it on new excitations."""
    network = random_sparse(5, seed)
    stated = bn.Network.from_edges(network.modules, excitations=network.excitations)
    fits = stated.fit(network.simulate(1000, seed=seed), nb=2, nf=2, n_jobs=1, progressbar=False)
    quiet = dict.fromkeys(network.nodes, 0.0)
    model, true = (
        fits.to_network().with_noise(quiet),
        network.with_noise(quiet).simulate(500, seed=1),
    )
    run = model.simulate(500, signals=true[list(network.excitations.values())].to_dict("series"))
    errors = (run - true)[network.nodes].std() / true[network.nodes].std()
    (source, sink), covered = next(iter(network.modules)), []
    for node in (source, sink):
        band, truth = (n.step_band(source, node, 20).iloc[-1] for n in (model, network))
        if band["lower"] < band["upper"]:
            covered.append(band["lower"] <= truth["estimate"] <= band["upper"])
    return {"named": bool(fits.shared_noise), "fit": 1 - errors.mean(), "covered": np.mean(covered)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    seeds, columns = range(parser.parse_args().runs), {}
    for name in ("case1", "random3"):
        table = pd.DataFrame(each(one_run, name, seeds=seeds)).astype(float)
        columns[name] = table.mean().mask(table.columns.str.endswith("fit"), table.median())
    show(f"N = {N}: median fits, and shares", pd.DataFrame(columns))
    show("Clean networks of five nodes", pd.DataFrame(each(whole_run, seeds=seeds)).mean())


if __name__ == "__main__":
    main()

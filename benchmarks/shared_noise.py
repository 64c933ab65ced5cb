"""A disturbance that the output shares with the target's input: declared, and left undeclared."""

import argparse

import numpy as np
import pandas as pd

import bayes_netid as bn
from bayes_netid.network.description import Module, Shared
from bayes_netid.network.network import model_of
from bayes_netid.network.random import random_sparse
from benchmarks.common import Case, case, each, show

N = 2000


def with_sources(network: bn.Network, sources: list[Shared]) -> bn.Network:
    """Return the same nodes and modules, with these sources of shared noise and no others."""
    return bn.Network(model_of(network).description.nodes, network.modules, sources)


def sharing(name: str, seed: int) -> Case:
    """Return case 1 with shared noise, or a random network in which the first input has it."""
    if name == "case1":
        return case(name)._replace(network=bn.Network.example("shared"))
    plain = case(name, seed)
    rng = np.random.default_rng(seed)
    filters = {}
    for node in (plain.inputs[0], plain.output):
        numerator = (rng.choice([-1.0, 1.0]), rng.uniform(-0.8, 0.8))
        denominator = (1, rng.uniform(-0.7, 0.7))
        filters[node] = Module(numerator, denominator)
    network = with_sources(plain.network, [Shared(filters, variance=0.5)])
    return plain._replace(network=network)


def one_run(name: str, seed: int) -> dict[str, float]:
    """Fit the target with the shared noise declared, undeclared, and made independent."""
    problem = sharing(name, seed)
    network = problem.network
    target = problem.inputs[0]
    edge = (target, problem.output)
    truth = problem.truth.theta
    data = network.simulate(N, seed=seed, burn_in=100)
    unaware = with_sources(network, [])

    figures = {}
    for label, stated in (("declared", network), ("undeclared", unaware)):
        fits = stated.fit(data, [edge], n_jobs=1, progressbar=False)
        result = fits[edge]
        lower, upper = result.interval().T
        figures[f"{label}: fit"] = problem.fit_of(result.theta)
        figures[f"{label}: covered"] = np.mean((lower < truth) & (truth < upper))
        figures[f"{label}: named"] = any(set(nodes) == set(edge) for nodes in fits.shared_noise)
        figures[f"{label}: warned"] = bool(result.notes)

    # Each node gets noise of the same spectrum as before, but from a source of its own.
    (shared,) = model_of(network).description.shared
    apart = [shared._replace(filters={node: module}) for node, module in shared.filters.items()]
    rng = np.random.default_rng([3, seed])
    clean = with_sources(network, apart).simulate(N, seed=rng, burn_in=100)
    result = unaware.miso(clean, output=problem.output, target=target).fit(progressbar=False)
    figures["were it not shared: fit"] = problem.fit_of(result.theta)
    return figures


def whole_run(seed: int) -> dict[str, float]:
    """Fit a network without shared noise from its edges alone, and run it on new excitations."""
    network = random_sparse(5, seed)
    stated = bn.Network.from_edges(network.modules, excitations=network.excitations)
    data = network.simulate(1000, seed=seed)
    fits = stated.fit(data, nb=2, nf=2, n_jobs=1, progressbar=False)

    no_noise = dict.fromkeys(network.nodes, 0.0)
    model = fits.to_network().with_noise(no_noise)
    true_run = network.with_noise(no_noise).simulate(500, seed=1)
    excitations = true_run[list(network.excitations.values())].to_dict("series")
    run = model.simulate(500, signals=excitations)
    errors = (run - true_run)[network.nodes].std() / true_run[network.nodes].std()

    # The step responses at both ends of the first module are judged at their last sample.
    source, sink = next(iter(network.modules))
    covered = []
    for node in (source, sink):
        band = model.step_band(source, node, 20).iloc[-1]
        truth = network.step_band(source, node, 20).iloc[-1]["estimate"]
        is_uncertain = band["lower"] < band["upper"]
        if is_uncertain:
            covered.append(band["lower"] <= truth <= band["upper"])
    return {"named": bool(fits.shared_noise), "fit": 1 - errors.mean(), "covered": np.mean(covered)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    seeds = range(parser.parse_args().runs)
    columns = {}
    for name in ("case1", "random3"):
        table = pd.DataFrame(each(one_run, name, seeds=seeds)).astype(float)
        is_fit = table.columns.str.endswith("fit")
        columns[name] = table.median().where(is_fit, other=table.mean())
    show(f"N = {N}: median fits, and shares", pd.DataFrame(columns))
    show("Clean networks of five nodes", pd.DataFrame(each(whole_run, seeds=seeds)).mean())


if __name__ == "__main__":
    main()

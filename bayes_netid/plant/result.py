"""The result of a `MIMO`: its summary, its ArviZ data and its file."""

import json
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from typing import Any, Self

import numpy as np
import xarray as xr

from bayes_netid.network.outcomes import as_groups, from_groups
from bayes_netid.plant.export import Exports
from bayes_netid.plant.gains import Gains
from bayes_netid.plant.statement import Layout
from bayes_netid.results.storage import files
from bayes_netid.results.storage.netcdf import as_json
from bayes_netid.results.wording import report
from bayes_netid.results.wording.report import Report, Summary, labelled_once
from bayes_netid.support import compat

KIND = "plant"
_DOUBTFUL = 0.05  # the share of draws with the other sign


class PlantFit(Gains, Exports):
    """A plant with its uncertainty, by empirical Bayes or by the full posterior.

    ``result[input, output]`` is one module's own `EmpiricalBayes` or `Posterior`. The errors of
    different outputs are taken as independent.
    """

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that came with the fits, each after the name of its output or modules."""
        found: dict[tuple[str, str], list[str | None]] = {}
        for (u, y), (result, error, _) in self._outcomes.items():
            for note in result.notes if result else [f"The fit failed. {error}"]:
                found.setdefault((y, note), []).append(u)
        return tuple(
            f"{y}: {note}" if None in us else f"{', '.join(map(str, us))} → {y}: {note}"
            for (y, note), us in found.items()
        )

    def summary(self, prob: float = 0.9) -> Summary:
        """Return each module's form and static gain, and the `table`, as text."""
        method = "full posterior, {} chains of {} draws" if self._is_sampled else "empirical Bayes"
        samples = dict(report.describe(self._any._equation).facts)["samples"]
        facts = [("method", method.format(*self._shape) if self._is_sampled else method)]
        facts += [("samples", samples)]
        for y in self.outputs:
            for u in self.inputs:
                facts += labelled_once(f"{u} → {y}", self._described(u, y, prob))
        if (share := self._reversed_share) > _DOUBTFUL:
            doubt = f"{share:.0%} of the draws give the gain matrix's determinant the other sign"
            facts.append(("pairing", f"uncertain: {doubt}"))
        limits = {"lower": f"{50 - 50 * prob:.4g}%", "upper": f"{50 + 50 * prob:.4g}%"}
        table = self.table(prob).rename(columns=limits)
        return Summary.of(Report(self._layout.title, facts, table, self.notes))

    @cached_property
    def idata(self) -> Any:
        """Draws of the whole plant as ArviZ data. A module's own result has its other variables.

        They are ``static_gain`` and ``relative_gain`` by output and input, ``noise_variance`` by
        output, and the parametric modules' ``theta``.
        """
        chains, count = self._shape
        dims = {"static_gain": ("output", "input"), "relative_gain": ("output", "input")}
        dims |= {"noise_variance": ("output",), "theta": ("parameter",)}  # type: ignore[dict-item]
        values = {name: draws for name, (_, draws) in self._matrices.items()}
        values["noise_variance"] = np.full((chains * count, len(self.outputs)), np.nan)
        thetas, diverging = dict[str, Any](), np.zeros(chains * count, bool)
        for (u, y), result in self._results.items():
            rows, names = self._rows[u, y], result._equation.problem.target.names
            if result is self._predictors[y]:
                values["noise_variance"][:, self.outputs.index(y)] = result._draws.noise_variances[
                    rows
                ]
            drawn = result._plausible_thetas()[rows]
            thetas |= {f"{u} → {y}: {name}": drawn[:, k] for k, name in enumerate(names)}
            if "diverging" in (statistics := result._groups.get("sample_stats", xr.Dataset())):
                diverging |= statistics["diverging"].to_numpy().ravel()[rows]
        draws = {"chain": np.arange(chains), "draw": np.arange(count)}
        labels = {"output": self.outputs, "input": self.inputs}
        if thetas:
            values["theta"], labels["parameter"] = np.transpose(list(thetas.values())), list(thetas)
        variables = {
            name: ((*draws, *dims[name]), v.reshape(chains, count, *v.shape[1:]).copy())
            for name, v in values.items()
        }
        own = self._any._groups["posterior"].attrs
        attrs = {"inference_library": "bayes-netid"} if self._is_sampled else own
        groups = {"posterior": xr.Dataset(variables, draws | labels, attrs)}
        if self._is_sampled:
            flags = (tuple(draws), diverging.reshape(chains, count))
            groups["sample_stats"] = xr.Dataset({"diverging": flags}, draws)
        return compat.make_idata(groups)

    def to_arviz(self) -> Any:
        """Return a copy of `idata`."""
        groups = {
            name: group.copy(deep=True) for name, group in compat.groups_of(self.idata).items()
        }
        return compat.make_idata(groups, self.idata.attrs)

    def save(self, path: str | PathLike[str]) -> None:
        """Write every fit, with its data, into one netCDF file that `load` and ArviZ both open."""
        lines, groups = as_groups(self._outcomes)
        drawn = compat.groups_of(self.idata)
        content = {"kind": KIND, "layout": self._layout, "outcomes": lines, "groups": list(drawn)}
        own = xr.Dataset({"description": ((), as_json(content))})
        files.write_groups(path, own, groups | drawn, self.idata.attrs)

    @classmethod
    def _from_groups(
        cls, own: xr.Dataset, groups: Mapping[str, xr.Dataset], attrs: Mapping[Any, Any]
    ) -> Self:
        content = json.loads(own["description"].item())
        inputs, outputs, pairs = content["layout"]
        layout = Layout(tuple(inputs), tuple(outputs), tuple(map(tuple, pairs)))
        result = cls(layout, dict(from_groups(content["outcomes"], groups)))
        result.idata = compat.make_idata({name: groups[name] for name in content["groups"]}, attrs)
        return result

    def _described(self, u: str, y: str, prob: float) -> list[str]:
        if (u, y) not in self._pairs:
            return ["failed" if (u, y) in self.errors else "absent"]
        result = self._result((u, y))
        gain = f"static gain {result._gain_with_band(u, prob)}"
        if result._equation.structure.target is None:
            return [f"non-parametric, delay {self._estimates[u, y].delay}, {gain}"]
        facts = dict(result._target_facts(u, prob))
        return (
            [facts["G(s)"]] if "G(s)" in facts else [f"({facts['B(q)']}) / ({facts['F(q)']})", gain]
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

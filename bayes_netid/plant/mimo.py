"""A plant of several outputs, as the user states it."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bayes_netid.data.tables import Data, as_frame, experiments_of, find_column
from bayes_netid.fitting.bounded import bounded, may_have
from bayes_netid.miso import MISO, analysis_of
from bayes_netid.model.statement import checked_structure
from bayes_netid.network.batch import fit_all, seeded
from bayes_netid.network.description import Edge
from bayes_netid.network.outcomes import check_any_result
from bayes_netid.plant.fitted import FittedPlant
from bayes_netid.plant.result import PlantFit
from bayes_netid.plant.statement import FitKey, Layout, keywords_by_fit, shared_out
from bayes_netid.results.wording.report import Report
from bayes_netid.support.errors import warn

#: The keywords of `MISO` that can be checked without the data.
_NEED_NO_DATA = inspect.signature(checked_structure).parameters.keys()


class MIMO:
    """A plant with several outputs, which is one `MISO` for each of them.

    By default the modules into an output are non-parametric, and are fitted together. A module
    with a ``process``, orders or an ``integrator`` is parametric: it is the target of a fit of its
    own, in which the output's other modules are non-parametric.

    Parameters
    ----------
    data
        As for `MISO`.
    outputs
        The names of the measured outputs.
    inputs
        The names of the signals that drive them, or a mapping of such names by output.
    absent
        The (input, output) pairs that are known to have no module.
    **keywords
        Those of `MISO`, each once for all or as a mapping by output. ``process``, ``nb``, ``nf``,
        ``integrator``, ``delay`` and ``gain`` may also be given by input or by (input, output),
        and ``at_rest`` and ``sensor_noise`` by signal.
    """

    def __init__(
        self,
        data: Data,
        *,
        outputs: Sequence[str],
        inputs: Sequence[str] | Mapping[str, Sequence[str]],
        absent: Iterable[Edge] = (),
        **keywords: Any,
    ) -> None:
        layout = Layout.checked(outputs, inputs, absent)
        self._layout = layout
        self._keywords = keywords_by_fit(layout, keywords)
        # A mistake in the call is raised at once. Only an output's own data may make it fail.
        for own in self._keywords.values():
            _check_keywords(own)
        _check_columns(data, [*layout.outputs, *layout.inputs])
        self._equations: dict[FitKey, MISO] = {}
        self._errors: dict[FitKey, ValueError] = {}
        for fit, own in self._keywords.items():
            try:
                self._equations[fit] = MISO(data, **own)
            except ValueError as error:
                self._errors[fit] = error.with_traceback(None)
        if not self._equations:
            raise next(iter(self._errors.values()))

    def fit(
        self,
        *,
        priors: Mapping[Any, Any] | None = None,
        bounds: Mapping[Any, Any] | None = None,
        start: Mapping[Any, Any] | None = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> PlantFit:
        """Estimate every module by empirical Bayes.

        A fit that fails gets a warning and an entry in the result's ``errors``, and the others are
        unaffected.

        Parameters
        ----------
        priors, bounds, start
            As for `MISO.fit`: once for all, or in mappings by output or by (input, output). A bound
            or a start that is given for several modules holds for those that have that parameter.
        n_jobs
            The number of workers, as joblib counts them. By default the fits take their turns,
            unless ``joblib.parallel_config`` gives a number.
        progressbar
            Whether to show progress.

        Warns
        -----
        IdentificationWarning
            Once for each entry of the result's ``notes``.
        """
        return self._run("fit", self._arguments(priors, bounds, start), n_jobs, progressbar)

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        seed: int | None = None,
        priors: Mapping[Any, Any] | None = None,
        bounds: Mapping[Any, Any] | None = None,
        start: Mapping[Any, Any] | None = None,
        tune: int = 120,
        cores: int | None = None,
        target_accept: float = 0.8,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> PlantFit:
        """Draw the full posterior of every module. The arguments are as for `MISO.sample`."""
        sampler = {"draws": draws, "chains": chains, "tune": tune, "target_accept": target_accept}
        each = seeded(list(self._keywords), seed, cores=cores, **sampler)
        arguments = self._arguments(priors, bounds, start)
        options = {fit: own | arguments[fit] for fit, own in each.items()}
        return self._run("sample", options, n_jobs, progressbar)

    def _arguments(
        self,
        priors: Mapping[Any, Any] | None,
        bounds: Mapping[Any, Any] | None,
        start: Mapping[Any, Any] | None,
    ) -> dict[FitKey, dict[str, Any]]:
        """Return each fit's own ``priors``, ``bounds`` and ``start``, from those for the plant.

        A mistake in the bounds or the start is raised here, before any fit runs, unless the names
        of a fit's parameters depend on orders that are still to be chosen.
        """
        fits = self._keywords.keys()
        analyses = {fit: analysis_of(miso) for fit, miso in self._equations.items()}

        def takes(fit: FitKey, name: str) -> bool:
            """Whether a fit may have this parameter. One whose data were refused takes any."""
            return fit not in analyses or may_have(analyses[fit], name)

        own_priors = shared_out(self._layout, fits, "priors", priors)
        own_bounds = shared_out(self._layout, fits, "bounds", bounds, takes)
        own_starts = shared_out(self._layout, fits, "start", start, takes)
        for fit, analysis in analyses.items():
            if not analysis.unstated.orders:
                bounded(analysis, own_bounds[fit], own_starts[fit])  # only for its checks
        return {
            fit: {"priors": own_priors[fit], "bounds": own_bounds[fit], "start": own_starts[fit]}
            for fit in fits
        }

    def _run(
        self,
        method: str,
        options: Mapping[FitKey, dict[str, Any]],
        n_jobs: int | None,
        progressbar: bool,
    ) -> PlantFit:
        """Call the ``method`` of each fit's `MISO` with its own options, and give the warnings."""
        outcomes = fit_all(options, self._equation, method, n_jobs, progressbar)
        check_any_result(outcomes)
        result = PlantFit(FittedPlant(self._layout, outcomes))
        for note in result.notes:
            warn(note)
        return result

    def _equation(self, fit: FitKey) -> MISO:
        """Return a fit's `MISO`, or raise the error that its data caused."""
        if fit in self._errors:
            raise ValueError(self._errors[fit])
        return self._equations[fit]

    def _report(self) -> Report:
        """Return the summary: each module's form, and the outputs whose data were refused."""
        facts = [(f"{u} → {y}", _form(self._keywords.get((u, y)))) for u, y in self._layout.pairs]
        notes = [f"{y} cannot be fitted. {error}" for (_, y), error in self._errors.items()]
        return Report(self._layout.title, facts, notes=list(dict.fromkeys(notes)))

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report().html()


def _check_keywords(keywords: Mapping[str, Any]) -> None:
    """Raise any error in the keywords of a `MISO` that can be found without the data."""
    stated: dict[str, Any] = {"nb": None, "nf": None, **keywords}
    checked_structure(**{name: stated[name] for name in stated.keys() & _NEED_NO_DATA})


def _check_columns(data: Data, names: list[str]) -> None:
    """Raise an error unless every experiment has a column for each of these signals."""
    for table in experiments_of(data):
        frame = as_frame(table, names)
        for name in names:
            find_column(frame, name)


def _form(keywords: Mapping[str, Any] | None) -> str:
    """Describe a module by the keywords of its own fit. Without one it is non-parametric."""
    if keywords is None:
        return "non-parametric"
    if "process" in keywords:
        form = str(keywords["process"])
    else:
        form = f"nb={keywords.get('nb', 'auto')}, nf={keywords.get('nf', 'auto')}"
    return f"{form}, integrating" if "integrator" in keywords else form

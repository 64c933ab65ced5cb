"""From the content of a file to the result that it was."""

from dataclasses import replace

from bayes_netid.results import empirical_bayes
from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.posterior import Posterior
from bayes_netid.results.storage.files import Saved


def restored_result(saved: Saved) -> EmpiricalBayes | Posterior:
    """Undo `Estimate._saved`."""
    kind = EmpiricalBayes if saved.kind == empirical_bayes.KIND else Posterior
    result = replace(kind._from_saved(saved), _remarks=tuple(saved.extras["remarks"]))
    return result._of_input(saved.extras.get("input"))

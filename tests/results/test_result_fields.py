"""A result is a dataclass, whose public fields `dataclasses.replace` can change."""

from dataclasses import fields, replace

import numpy as np
import pytest

import bayes_netid as bn


def test_the_public_fields_are_those_of_the_releases(saved_eb, saved_posterior):
    def public(result):
        return [field.name for field in fields(result) if not field.name.startswith("_")]

    common = ["parameters", "filters", "notes"]
    assert public(saved_posterior) == common
    assert public(saved_eb) == [*common, "log_evidence", "converged", "method"]


def test_replaced_fields_reach_the_responses_and_the_file(saved_eb, tmp_path):
    nb = saved_eb.structure["nb"]
    theta = saved_eb.theta
    theta[:nb] *= 2
    parameters = replace(saved_eb.parameters, theta=theta)
    changed = replace(saved_eb, parameters=parameters, notes=("Doubled.",), converged=False)

    assert changed.static_gain() == pytest.approx(2 * saved_eb.static_gain())
    np.testing.assert_allclose(changed.interval().mean(axis=1), theta)
    changed.save(tmp_path / "changed.nc")
    loaded = bn.load(tmp_path / "changed.nc")
    assert loaded.notes == ("Doubled.",)
    assert not loaded.converged

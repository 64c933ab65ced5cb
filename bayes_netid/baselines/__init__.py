"""The classical methods that the paper compares with. They take the data as `MISO` does."""

from bayes_netid.baselines.methods import Baseline, arx, direct, two_stage

__all__ = ["Baseline", "arx", "direct", "two_stage"]

"""The errors of an empirical Bayes estimate."""

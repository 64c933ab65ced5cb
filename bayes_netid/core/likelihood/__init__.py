"""The marginal likelihood: from filtered signals to a regression, and its E-step."""

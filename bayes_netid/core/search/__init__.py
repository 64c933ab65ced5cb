"""Maximizing the marginal likelihood: initial values, EM and quasi-Newton steps."""

"""The equation as a PyMC model, and the two ways to run it: NUTS and the EM step."""

from bayes_netid.support import compat

compat.arviz()  # before PyMC imports it, and lets its notice through

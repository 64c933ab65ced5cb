"""The equation as a PyMC model, and the two ways to run it: NUTS and the EM step."""

from bayes_netid.support import compat

compat.arviz()  # before PyMC imports it, and lets its notice through
compat.import_with_compiler("numba", "bayes_netid.bayes.for_numba")
compat.import_with_compiler("jax", "bayes_netid.bayes.for_jax")

"""The parts of an equation, each with its parameters, and the `Problem` that joins them."""

"""Networks: their topology, their simulation, and which signals identify a module."""

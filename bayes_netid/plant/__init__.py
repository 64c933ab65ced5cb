"""Several outputs at once: an equation for each, and the plant that they make."""

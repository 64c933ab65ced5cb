"""The stated model with its data: the bridge from names and units to the core."""

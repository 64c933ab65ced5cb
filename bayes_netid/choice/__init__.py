"""Choosing what the user left out, and testing what was stated. Like the core, it sees arrays."""

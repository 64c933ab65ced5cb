"""File formats, read into tables."""

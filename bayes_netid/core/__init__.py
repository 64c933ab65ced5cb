"""The numerical method on plain arrays: no names, no files, no PyMC."""

from tests import other_seeds

# Here and not in conftest.py, since a process that a test spawns must make the same records.
if other_seeds.SERIES:
    other_seeds.install()

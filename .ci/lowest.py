"""Prints pip constraints that hold each dependency of the package at its lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
names = extras["all"][0].partition("[")[2].rstrip("]").split(",")
for requirement in [*project["dependencies"], *(r for name in names for r in extras[name])]:
    package, bound = requirement.split(">=")
    print(f"{package.partition('[')[0]}=={bound}")
print("python-dateutil<3")  # the oldest pandas cannot use the time zones of later ones

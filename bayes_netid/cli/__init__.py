"""The ``bayes-netid`` command."""

from bayes_netid.cli.commands import main

__all__ = ["main"]

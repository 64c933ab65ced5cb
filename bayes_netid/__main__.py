"""Lets ``python -m bayes_netid`` stand for the command."""

from bayes_netid.cli import main

if __name__ == "__main__":
    raise SystemExit(main())

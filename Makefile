# Each target sets up its own virtual environment first.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-lowest lint notebooks study

demo: $(VENV)/.installed
	@$(BIN)/bayes-netid demo

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

# All but the slow statistical tests, with every dependency at its lower bound. Needs Python 3.11.
test-lowest: .venv-lowest/constraints.txt
	PIP_CONSTRAINT=$< $(MAKE) test VENV=.venv-lowest ARGS='-m "not statistical"'

.venv-lowest/constraints.txt: pyproject.toml
	mkdir -p $(@D)
	$(PYTHON) .ci/lowest.py > $@

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Executes the notebooks. ARGS=--store writes their outputs back.
notebooks: $(VENV)/.installed-dev
	$(BIN)/python notebooks/execute.py $(ARGS)

study: $(VENV)/.installed
	$(BIN)/python -m benchmarks.paper_study $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Needs Python 3.11 or later: set PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@

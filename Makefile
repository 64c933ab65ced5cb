# Each target sets up its own virtual environment first.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Two workers with one thread each: more threads would only wait for each other.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --no-loadscope-reorder

.PHONY: demo test test-statistical test-lowest lint docs examples notebooks study

demo: $(VENV)/.installed
	@$(BIN)/bayes-netid demo

test: $(VENV)/.installed-test
	$(PYTEST) --dist loadfile -m "not statistical" $(ARGS)

# The tests that judge long chains or many fits, and those of nutpie and numpyro.
test-statistical: $(VENV)/.installed-test-samplers
	$(PYTEST) --dist loadfile -m statistical $(ARGS)

# With every dependency at its lower bound. Needs Python 3.11.
test-lowest: .venv-lowest/constraints.txt
	PIP_CONSTRAINT=$< $(MAKE) test VENV=.venv-lowest

.venv-lowest/constraints.txt: pyproject.toml
	mkdir -p $(@D)
	$(PYTHON) .ci/lowest.py > $@

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet --conf-dir docs . build/docs
	@echo "Open build/docs/index.html"

# Writes what the manual's examples print and draw back into its pages.
examples: $(VENV)/.installed-test
	$(BIN)/python docs/examples.py $(ARGS)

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

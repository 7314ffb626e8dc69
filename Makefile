# Needs only Python 3.11 or later. Everything is installed into $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-ci test-slow lint docs bench

demo: $(VENV)/has-core
	$(BIN)/jaxcr fit examples/data/appliance.csv --bootstrap 1999 --interval wald --interval percentile

# The two workers fill the cores, and threads of BLAS would only wait for each other.
test test-ci test-slow: export OPENBLAS_NUM_THREADS = 1

test: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 --dist worksteal

test-ci: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "ci and not slow"

test-slow: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 -m slow --default-compiler

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict --quiet

bench: $(VENV)/has-bench
	$(BIN)/python -m bench

$(VENV)/has-core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/has-%: pyproject.toml | $(VENV)/has-core
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

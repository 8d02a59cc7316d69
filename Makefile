# Each target builds the environment it needs. Choose an interpreter with `make test PYTHON=python3.13 VENV=.venv313`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TESTS := -q -n auto --dist loadfile -m "not every_method and not slow"

.PHONY: run test slow lint contract notebooks validate benchmark install-check oldest

run: $(VENV)/.run
	$(BIN)/jaxsemi simulate missing-cause/lu3-pi-good --replicates 1000 -e cc -e ipwcc -e ipwdr

test: $(VENV)/.test
	$(BIN)/python -m pytest $(TESTS)

slow: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto -m slow

contract: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto -m every_method

notebooks: $(VENV)/.notebooks
	$(BIN)/python scripts/run_notebooks.py $(if $(STORE),--store)

install-check:
	scripts/check_install $(PYTHON)

oldest:
	scripts/check_oldest $(TESTS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

validate: $(VENV)/.run
	$(BIN)/jaxsemi reproduce

benchmark: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@

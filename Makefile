# Each target builds the environment it needs. Choose an interpreter with `make test PYTHON=python3.13 VENV=.venv313`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
GPU_VENV ?= .venv-gpu
# A worker needs 1 to 2 GB, so their number is limited by memory and not only by the cores.
WORKERS := -n auto --maxprocesses 3
IN_CI := not exhaustive and not shared_data
# The tests of one file share compiled programs, so they go to one worker.
TESTS := -q $(WORKERS) --dist loadfile -m "not slow and not every_method and $(IN_CI)"

.PHONY: run test slow long exhaustive compiled lint contract notebooks docs validate benchmark compare gpu-check install-check oldest newest

run: $(VENV)/.run
	$(BIN)/jaxsemi simulate missing-cause/lu3-pi-good --replicates 1000 -e cc -e ipwcc -e ipwdr

test: $(VENV)/.test
	$(BIN)/python -m pytest $(TESTS)

slow: $(VENV)/.test
	$(BIN)/python -m pytest -q $(WORKERS) --dist loadfile -m "(slow or every_method) and $(IN_CI)"

# All that CI has no time for.
long: exhaustive contract compiled newest gpu-check

exhaustive: $(VENV)/.test
	$(BIN)/python -m pytest -q $(WORKERS) -m "(exhaustive or shared_data) and not every_method"

contract: $(VENV)/.test
	$(BIN)/python -m pytest -q $(WORKERS) -m every_method

# What is left out here never runs directly, or chooses its own tier.
compiled: $(VENV)/.test
	JAXSEMI_ALWAYS_COMPILE=1 $(BIN)/python -m pytest -q $(WORKERS) --dist loadfile -m "not every_method" \
		--ignore tests/kernels --ignore tests/running --ignore tests/study --ignore tests/test_docs.py

notebooks: $(VENV)/.notebooks
	$(BIN)/python scripts/run_notebooks.py $(if $(STORE),--store)

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

install-check:
	scripts/check_install $(PYTHON)

oldest:
	scripts/check_oldest $(TESTS)

newest:
	scripts/check_newest

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

validate: $(VENV)/.run
	$(BIN)/jaxsemi reproduce

benchmark: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks

compare: $(VENV)/.run
	$(BIN)/python -m benchmarks.compare

# The CUDA plugin changes how JAX starts, so it gets an environment of its own. With JAX on the CPU it needs no driver.
gpu-check:
ifneq ($(filter Linux-x86_64 Linux-aarch64,$(shell uname -s)-$(shell uname -m)),)
	@$(MAKE) --no-print-directory VENV=$(GPU_VENV) $(GPU_VENV)/.gpu-check
	JAX_PLATFORMS=cpu $(GPU_VENV)/bin/python -m benchmarks.gpu_check $(CASES)
else
	@echo "Skipped the GPU check: JAX's CUDA plugin exists only for Linux on x86-64 and ARM64."
endif

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@

# Each target sets up what it needs in a local virtual environment.
PYTHON ?= $(shell .ci/newest-python)
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-all lint docs bench clean

run: $(VENV)/.has-base
	$(BIN)/sps-jax reproduce --out results

test: $(VENV)/.has-test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist worksteal $(TESTS)

test-all:
	$(MAKE) test TESTS="-m ''"

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.has-docs
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build

bench: $(VENV)/.has-bench
	$(BIN)/python experiments/benchmark.py

clean:
	rm -rf $(VENV) results site dist .jax_cache

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check $(PIP_FLAGS) --editable '.$(if $(filter base,$*),,[$*])'
	@touch $@

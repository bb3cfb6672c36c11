PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
LOWEST ?= .venv/lowest
PYTEST = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-all test-slow test-lowest lint docs pictures bench studies

demo: $(READY)
	$(BIN)/dto compare ddft-flow-1d

test: $(READY)
	$(PYTEST) -m "not slow"

test-slow: $(READY)
	$(PYTEST) -m slow

test-all: test test-slow

# The quick tests again, in an environment of their own that has every dependency at its lower bound.
test-lowest: BIN := $(LOWEST)/bin
test-lowest: $(LOWEST)/.ready
	$(PYTEST) -m "not slow"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# `python -m` puts the clone on the path, from which the hooks import `manual`.
docs: $(READY)
	$(BIN)/python -m mkdocs build --strict

pictures: $(READY)
	$(BIN)/python -m manual.pictures

bench: $(READY)
	$(BIN)/python -m comparisons.benchmark

studies: $(READY)
	$(BIN)/python -m comparisons --out out

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev,docs,cluster,cyipopt]"
	touch $@

$(LOWEST)/.ready: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -n '/^dependencies/,/^dev/p' pyproject.toml | grep -oE '[A-Za-z0-9_-]+>=[0-9.]+' | sed 's/>=/==/' > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/pins.txt --editable ".[cluster,cyipopt]" build hypothesis pytest-xdist
	touch $@

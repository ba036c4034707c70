PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-bounds lint notebooks wheel lowest benchmark

demo: .venv/.base
	$(BIN)/dtxr demo demo --overwrite

test: .venv/.test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: .venv/.test
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

test-bounds: .venv/.test
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -q -n 2 --dist worksteal -m "not slow or slow(bounds=True)"
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -q -m slow tests/ops/test_any_xarray.py tests/fibers/test_mixtures.py

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: .venv/.dev
	$(BIN)/jupyter-execute --timeout=300 notebooks/*.ipynb

wheel: .venv/.dev
	bash .ci/wheel

lowest:
	PYTHON=$(PYTHON) bash .ci/lowest

benchmark: .venv/.test
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.test .venv/.dev: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch .venv/.base .venv/.test $@

PYTHON ?= python3
BIN := .venv/bin
BENCH := .venv-bench/bin

.PHONY: demo test lint paper bench

demo: .venv/has-plot
	$(BIN)/python examples/decay.py

test: .venv/has-dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --quiet .
	$(BIN)/mypy
	$(BIN)/lint-imports

paper: .venv/has-plot
	$(BIN)/python examples/paper.py output

bench: .venv-bench/has-peers
	mkdir -p output
	$(BENCH)/python -m benchmarks.throughput --plot output/heston_error.png
	$(BENCH)/python -m benchmarks.latency
	$(BENCH)/python -m benchmarks.scaling
	$(BENCH)/python -m benchmarks.accuracy

$(BIN)/python $(BENCH)/python:
	$(PYTHON) -m venv $(@:/bin/python=)

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

.venv-bench/has-peers: pyproject.toml | $(BENCH)/python
	$(BENCH)/python -m pip install --quiet "pip>=25.1"
	$(BENCH)/python -m pip install --quiet --editable ".[plot]" --group bench
	touch $@

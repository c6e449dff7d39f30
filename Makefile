PYTHON ?= python3
BIN := .venv/bin
BENCH := .venv-bench/bin
WHEEL := .venv-wheel/bin
OLDEST := .venv-oldest/bin

.PHONY: docs demo demo-wheel test test-slow test-oldest lint paper bench

demo: .venv/has-plot
	$(BIN)/python examples/decay.py

# The same job with nothing of the checkout but the script: a wheel, installed in an environment of its own.
demo-wheel: | $(WHEEL)/python
	rm -rf dist
	$(WHEEL)/python -m pip wheel --quiet --no-deps --wheel-dir dist .
	$(WHEEL)/python -m pip uninstall --quiet --quiet --yes nsemgen
	$(WHEEL)/python -m pip install --quiet dist/nsemgen-*.whl
	$(WHEEL)/python -I examples/decay.py

test: .venv/has-dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m "not slow"

test-slow: .venv/has-dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m slow

# All the tests, on the lowest version of each dependency that pyproject.toml allows. It needs Python 3.11.
# ArviZ needs a newer NumPy, so posteriors are left out.
test-oldest: .venv-oldest/has-oldest
	$(OLDEST)/python -m pytest -q -n auto --maxprocesses 4 --ignore tests/studies/posterior \
		-k "not forecasts.md and not forecast.py"

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --quiet .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in build/site. Any warning fails it.
docs: .venv/has-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --builder html docs build/site

paper: .venv/has-plot
	$(BIN)/python examples/paper.py output

bench: .venv-bench/has-peers
	mkdir -p output
	$(BENCH)/python -m benchmarks.textbook
	$(BENCH)/python -m benchmarks.headline --plot output/headline.png
	$(BENCH)/python -m benchmarks.formulas
	$(BENCH)/python -m benchmarks.throughput
	$(BENCH)/python -m benchmarks.whole_paths
	$(BENCH)/python -m benchmarks.latency
	$(BENCH)/python -m benchmarks.compiling
	$(BENCH)/python -m benchmarks.stepping
	$(BENCH)/python -m benchmarks.scaling
	$(BENCH)/python -m benchmarks.features
	$(BENCH)/python -m benchmarks.reactions
	$(BENCH)/python -m benchmarks.networks
	$(BENCH)/python -m benchmarks.leaps
	$(BENCH)/python -m benchmarks.delays
	$(BENCH)/python -m benchmarks.families
	$(BENCH)/python -m benchmarks.accuracy
	$(BENCH)/python -m benchmarks.heston
	$(BENCH)/python -m benchmarks.estimates
	$(BENCH)/python -m benchmarks.whole_runs
	$(BENCH)/python -m benchmarks.checking
	$(BENCH)/python -m benchmarks.stiff
	$(BENCH)/python -m benchmarks.fitting
	$(BENCH)/python -m benchmarks.posteriors

$(BIN)/python $(BENCH)/python $(WHEEL)/python $(OLDEST)/python:
	$(PYTHON) -m venv $(@:/bin/python=)

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

.venv-bench/has-peers: pyproject.toml | $(BENCH)/python
	$(BENCH)/python -m pip install --quiet "pip>=25.1"
	$(BENCH)/python -m pip install --quiet --editable ".[plot,bayes]" --group bench
	$(BENCH)/python -m pip install --quiet --no-deps particles  # it asks for an older NumPy than it needs
	touch $@

.venv-oldest/has-oldest: pyproject.toml | $(OLDEST)/python
	$(OLDEST)/python tests/oldest.py > .venv-oldest/constraints.txt
	$(OLDEST)/python -m pip install --quiet --constraint .venv-oldest/constraints.txt --editable ".[test]"
	touch $@

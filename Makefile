PYTHON ?= python3
VENV ?= .venv
BAYESLM_DATA ?= $(abspath ../shared/data)
export BAYESLM_DATA

BIN := $(VENV)/bin

.PHONY: demo docs docs-update test test-slow test-oldest test-notebooks lint bench studies replication notebooks

demo: $(VENV)/.installed
	$(BIN)/bayeslm demo

test: $(VENV)/.developer
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not notebooks and not slow" $(TESTS)

test-slow: $(VENV)/.developer
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

# The tests under the oldest release that pyproject.toml allows of each dependency. The pins are
# exact, so a bound that cannot be installed fails too.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^]/s/ *"\([^>]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv-oldest/pins.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/pins.txt --editable ".[dev]"
	.venv-oldest/bin/pytest -q -n 2 --dist worksteal -m "not notebooks" $(TESTS)

test-notebooks: $(VENV)/.developer
	$(BIN)/pytest -q -n 2 -m notebooks tests/test_package.py

# The manual's examples must print what its pages show. The site is then build/docs/index.html.
docs: $(VENV)/.docs
	$(BIN)/python -m docs.tools.examples
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

docs-update: $(VENV)/.docs
	$(BIN)/python -m docs.tools.examples --update $(PAGES)
	$(BIN)/python -m docs.tools.diagrams

lint: $(VENV)/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.developer
	$(BIN)/pip install --quiet jax
	$(BIN)/python -m benchmarks.speed $(ONLY)

studies: $(VENV)/.installed
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.rival_maxima
	$(BIN)/python -m benchmarks.dropout_bias
	$(BIN)/python -m benchmarks.unseen_response
	$(BIN)/python -m benchmarks.trial_coverage
	$(BIN)/python -m benchmarks.event_coverage
	$(BIN)/python -m benchmarks.trial_seeds
	$(BIN)/python -m benchmarks.follow_up_coverage
	$(BIN)/python -m benchmarks.slope_dropout
	$(BIN)/python -m benchmarks.awkward_follow_up
	$(BIN)/python -m benchmarks.all_pairs
	$(BIN)/python -m benchmarks.multi_state_coverage
	$(BIN)/python -m benchmarks.skin_posterior

replication: $(VENV)/.installed
	$(BIN)/bayeslm replicate --out replication
	cp replication/replication.md docs/
	cp replication/figures/*.png docs/figures/

notebooks: $(VENV)/.developer
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@ $(VENV)/.installed

$(VENV)/.developer: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed

PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)

.PHONY: demo test lowest lint types format benchmarks

demo: $(VENV)/.has-cases
	$(BIN)/opfcvx certify pglib_opf_case30_ieee

test: $(VENV)/.has-dev
	$(BIN)/pytest -n auto

# The tests, on the lowest versions that setup.cfg allows.
lowest:
	PYTHON=$(PYTHON) .ci/lowest -n auto

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

types: $(VENV)/.has-dev
	$(BIN)/mypy

format: $(VENV)/.has-dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

# More than an hour on two cores; docs/performance.md describes each.
benchmarks: $(VENV)/.has-benchmarks
	for name in paper sweep matpower_cases reading formats periods lifting local_solve speed scale gaps; do \
	    $(BIN)/python benchmarks/$$name.py || status=1; \
	done; exit $${status:-0}

# Install the package with one of its extras.
$(VENV)/.has-%: setup.cfg
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@

# PYTHON must be 3.10, 3.11 or 3.12.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
EMUKIT := $(VENV)/emukit/bin/python
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

# TensorFlow's notes about CPU features and missing GPUs.
export TF_CPP_MIN_LOG_LEVEL ?= 2

.PHONY: demo test test-all lint format wheel-test bench clean

$(READY): setup.cfg pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[gis,dev]"
	touch $@

demo: $(READY)
	$(BIN)/gpflow-cox fit gpflow_cox/datasets/data/snow_cholera.csv --columns x y \
		--window 7 5 19 18 --landmarks "water pump"=gpflow_cox/datasets/data/snow_pumps.csv \
		--out out/demo --overwrite

test: $(READY)
	$(PYTEST) -m "not slow"

test-all: $(READY)
	$(PYTEST)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(READY)
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

# Builds the wheel and runs the demo on it alone, away from the checkout.
wheel-test: $(READY)
	PYTHON=$(abspath $(BIN))/python bash .ci/wheel-test

# A peer of the benchmarks. It needs NumPy 2, so it cannot share GPflow's environment.
$(EMUKIT):
	$(PYTHON) -m venv $(VENV)/emukit
	$@ -m pip install --quiet emukit GPy

# ONLY="bei neurons" runs just those tables.
bench: $(READY) $(EMUKIT)
	@test -n "$(DATA)" || { echo "Name the data folder: make bench DATA=path/to/data"; exit 2; }
	EMUKIT_PYTHON=$(EMUKIT) $(BIN)/python -m benchmarks "$(DATA)" $(ONLY)

clean:
	rm -rf $(VENV) build dist out *.egg-info

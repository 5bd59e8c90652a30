PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check
# pip leaves this out for an editable install, and Python may be told not to do it.
BYTECODE := $(BIN)/python -m compileall -q rfireplay cli

.PHONY: demo test lint test-install test-slurm conformance benchmark clean

demo: $(VENV)/.installed
	$(BIN)/rfireplay demo --out demo --overwrite

test: lint
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# From a wheel and from a git URL, each into a clean environment.
test-install: $(VENV)/.installed-test
	$(BIN)/pytest -m install --numprocesses 2

# Needs slurmctld, slurmd and slurm-client.
test-slurm: $(VENV)/.installed-test
	$(BIN)/pytest -m slurm

# Needs the recorded results of CHIME's production code, which are not part of the project.
conformance: $(VENV)/.installed
	$(BIN)/python ../shared/conformance/check.py

benchmark: $(VENV)/.installed
	$(BIN)/python benchmarks/stages.py

clean:
	rm -rf $(VENV) demo build dist *.egg-info

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit("rfireplay needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/pip
	$(PIP) --editable .
	$(BYTECODE)
	touch $@

$(VENV)/.installed-test: setup.cfg | $(BIN)/pip
	$(PIP) --editable '.[test]'
	$(BYTECODE)
	touch $@ $(VENV)/.installed

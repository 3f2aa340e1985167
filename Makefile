# Each target makes what it needs: .venv, from the pinned versions.

PYTHON ?= $(shell for p in python3 python3.11 python3.12 python3.13; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-deps
PYTEST := $(BIN)/python -m pytest -q
# Where Slurm is installed, its plugin runs scontrol whenever Snakemake starts. No target should look for a cluster.
export SLURM_CONF := /dev/null

.PHONY: reproduce calibration follow-ups replications test test-tools test-cluster lint benchmarks pins

reproduce: .venv/.installed
	$(BIN)/leaveout run

calibration: .venv/.installed
	$(BIN)/leaveout run calibration

follow-ups: .venv/.installed
	$(BIN)/leaveout run follow_ups

# This needs R, with the package survival.
replications: .venv/.installed
	$(BIN)/leaveout run replications

test: .venv/.installed-dev
	$(PYTEST) -n auto --dist worksteal -m "not (tools or cluster or slow)"

# The slow tests, and those that need R, LaTeX, Poppler or Chromium.
test-tools: .venv/.installed-dev
	$(PYTEST) -n auto --dist worksteal -m "tools or slow"

test-cluster: .venv/.installed-dev
	command -v slurmctld >/dev/null || .ci/install slurmctld slurmd slurm-client munge
	$(PYTEST) -m cluster

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	PATH="$(CURDIR)/$(BIN):$$PATH" snakefmt --check Snakefile workflow
	$(BIN)/snakemake --lint

benchmarks: .venv/.installed-benchmarks
	for name in reproduction library small_calls models surveys studies r_functions command_line; do $(BIN)/python benchmarks/$$name.py || exit 1; done

# Needs uv. Add UPGRADE=--upgrade to move to newer versions.
pins:
	uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate $(UPGRADE) \
		pyproject.toml --group build -o requirements.txt
	uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate $(UPGRADE) \
		-c requirements.txt --group dev -o requirements-dev.txt
	uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate $(UPGRADE) \
		-c requirements.txt -c requirements-dev.txt --group benchmarks -o requirements-benchmarks.txt

.venv/.installed: requirements.txt pyproject.toml
	@test -n "$(PYTHON)" || { echo "leaveout needs Python 3.11 or later. Name yours: make PYTHON=..."; exit 1; }
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) -r requirements.txt
	$(INSTALL) --no-build-isolation -e .
	$(BIN)/python -m compileall -q src
	touch $@

.venv/.installed-dev: requirements-dev.txt .venv/.installed
	$(INSTALL) -r requirements-dev.txt
	touch $@

.venv/.installed-benchmarks: requirements-benchmarks.txt .venv/.installed-dev
	$(INSTALL) -r requirements-benchmarks.txt
	touch $@

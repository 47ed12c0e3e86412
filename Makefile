PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.DEFAULT_GOAL := help
.PHONY: help demo test test-medium test-slow lint format hooks docs bench figures clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-12s %s\n", $$1, $$2 }' Makefile

# Python compiles what is imported, and keeps it. That is quicker than pip's compiling of everything.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[dev,tensor,dask,mpi]'
	@# TBmodels asks for NumPy 1, and runs on 2.
	$(BIN)/python -m pip install --quiet --no-deps --constraint constraints.txt tbmodels fsc.export fsc.hdf5-io decorator
	@touch $@ $(VENV)/.runtime

$(VENV)/.docs: $(VENV)/.runtime
	$(INSTALL) '.[docs]'
	@touch $@

$(VENV)/.bench: $(VENV)/.dev
	$(INSTALL) '.[bench]'
	@touch $@

demo: $(VENV)/.runtime ## Compute the paper's second-order map, compare it with theory, and draw it
	$(BIN)/nrf run configs/chi2.toml
	$(BIN)/nrf assemble runs/chi2
	$(BIN)/nrf compare-perturbative runs/chi2 --max-error 1e-3
	$(BIN)/nrf plot runs/chi2
	@echo "The map is in runs/chi2/figures/map-xxx.png"

PYTEST := $(BIN)/python -m pytest -q -n auto --dist worksteal

test: $(VENV)/.dev ## Run the quick tests, and list what is left out
	$(PYTEST) -m 'not medium and not slow' -p tests.left_out

test-medium: $(VENV)/.dev ## Run the tests that take seconds each
	$(PYTEST) -m 'medium and not slow'

test-slow: $(VENV)/.dev ## Run the long reproductions
	$(PYTEST) -m slow

lint: $(VENV)/.dev ## Check style, format and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(VENV)/.dev ## Format the code
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

hooks: $(VENV)/.dev ## Run the linters before each commit
	$(BIN)/pre-commit install

docs: $(VENV)/.docs ## Build the manual into site/
	$(BIN)/python docs/tools/keys.py
	$(BIN)/mkdocs build
	@echo "To read it with search: $(BIN)/mkdocs serve"

bench: $(VENV)/.bench ## Run the benchmarks, on a quiet machine; ONLY=map picks one
	$(BIN)/python -m tests.benchmarks $(ONLY)

figures: $(VENV)/.dev ## Redraw the manual's figures from configs/; ONLY=fig2 picks one
	for script in configs/figures/$(or $(ONLY),[a-z])*.py; do $(BIN)/python $$script || exit 1; done

clean: ## Remove the environment and caches, but no run
	rm -rf $(VENV) build dist site *.egg-info .*_cache .hypothesis

# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
ENV = $(PYTHON) scripts/make_env.py
BIN = $(VENV)/bin
PYTEST = python -m pytest -q -n auto --maxprocesses 8 --max-worker-restart 0 --dist worksteal

.PHONY: demo test test-slow test-long test-oldest test-notebooks notebooks docs lint bench gpu-counts

demo:
	@$(ENV) $(VENV) ""
	$(BIN)/python examples/kac_demo.py build/kac-demo.png

test:
	@$(ENV) $(VENV) test
	$(BIN)/$(PYTEST) -m in_test

test-slow:
	@$(ENV) $(VENV) test
	$(BIN)/$(PYTEST) -m in_test_slow

test-long:
	@$(ENV) $(VENV) test
	$(BIN)/$(PYTEST) -m in_test_long

test-oldest:
	@$(ENV) $(VENV)-3.11 test 3.11
	$(VENV)-3.11/bin/$(PYTEST) -m short

test-notebooks:
	@$(ENV) $(VENV) "test notebooks"
	KACJAX_QUICK=1 $(BIN)/python -m pytest -q -n 2 --nbmake --nbmake-timeout 600 notebooks

notebooks:
	@$(ENV) $(VENV) "test notebooks"
	$(BIN)/python -m pytest -q --nbmake --overwrite --nbmake-timeout 1800 notebooks
	$(BIN)/python scripts/tidy_notebooks.py

# The manual as a site, in build/site/index.html. Any warning, such as a broken link, fails it.
docs:
	@$(ENV) $(VENV)-docs docs
	$(VENV)-docs/bin/sphinx-build -q --fresh-env --fail-on-warning -c docs -d build/doctrees . build/site

lint:
	@$(ENV) $(VENV) lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# For one model: make bench ONLY=kac
bench:
	@$(ENV) $(VENV) ""
	$(BIN)/python -m benchmarks $(ONLY)

# What an A100 would be asked to do, counted without one. Needs Linux and Python 3.12 or later.
# ONLY="not slow" asserts each target once, and compiles each study with its main options.
gpu-counts:
	@$(ENV) $(VENV)-gpu "test gpu-counts"
	JAX_PLATFORMS=cpu $(VENV)-gpu/bin/$(PYTEST) tests/gpu -m "$(ONLY)"

# Each target sets up what it needs in .venv, at the versions in constraints.txt.

PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check --constraint constraints.txt

ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# By default the files with the fewest tests would come last, and they are the slowest.
PYTEST := -m pytest -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo quick test lowest lint

demo: .venv/.core
	$(BIN)/torchisindy demo

# All but the slow tests: some of each part of the package, in about a minute.
quick: .venv/.dev
	$(ONE_THREAD) $(BIN)/python $(PYTEST) -m "not slow"

test: .venv/.dev
	$(ONE_THREAD) $(BIN)/python $(PYTEST)

# The same tests on the lowest versions that pyproject.toml allows.
lowest: .venv-lowest/.dev
	$(ONE_THREAD) .venv-lowest/bin/python $(PYTEST)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable ".[dev]"
	touch .venv/.core $@

.venv-lowest/.dev: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	sed -n '/^dependencies/,/^experiments/p' pyproject.toml | grep -v '^experiments' \
		| grep -o '[a-z0-9-]*>=[0-9.]*' | sed 's/>=/==/' > .venv-lowest/floors.txt
	.venv-lowest/bin/python -m pip install --constraint .venv-lowest/floors.txt --editable ".[dev]"
	touch $@

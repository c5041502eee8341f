# Each target makes the virtual environment first, if it is missing or out of date.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test long platforms sweep lint footprint bench install-torch

demo: $(VENV)/.installed
	$(BIN)/tubegen demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto -m 'not long'

long: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto -m long

# The generated C on Windows and on a big-endian processor. .ci/run lists the Debian packages for that.
platforms: $(VENV)/.installed-dev
	$(BIN)/pytest tests/compiler/platforms.py

sweep: $(VENV)/.installed-dev
	$(BIN)/python tests/loops/sweep_loops.py 40

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/run.py --write

footprint: $(VENV)/.installed-dev
	$(BIN)/python tests/support/target.py
	PYTHONPATH=tests/support $(BIN)/python tests/targets/avr.py

# Without it, `make test` skips the tests of tubegen.torch.
install-torch: $(VENV)/.installed-dev
	$(BIN)/python -m pip install --quiet torch==2.13.0

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

$(VENV)/.installed-bench: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	CFLAGS='-O3 -march=native' $(BIN)/python -m pip install --quiet --force-reinstall --no-deps --no-cache-dir --no-binary daqp daqp
	CXXFLAGS='-O3 -march=native' $(BIN)/python -m pip install --quiet --force-reinstall --no-deps --no-cache-dir --no-binary tinympc 'tinympc>=0.0.8'
	touch $@

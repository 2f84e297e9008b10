PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test,lint
CUDA ?= cuda13
BIN := $(VENV)/bin
comma := ,
INSTALLED = $(addprefix $(VENV)/.installed-,$(subst $(comma), ,$(EXTRAS)))
# Under an older Python, pip tries release after release for many minutes and says nothing.
NEW_ENOUGH = -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
  "prosknn needs Python 3.11 or later, not " + sys.version.split()[0] + ". " + sys.argv[1])'

.PHONY: install demo test test-gpu lint docs peers bench

install: $(INSTALLED)

demo: install
	$(BIN)/prosknn demo

test: install
	$(BIN)/pytest $(TEST_FLAGS)

# On a real GPU if there is one. Otherwise on a stand-in for its driver, which needs g++.
test-gpu:
	$(MAKE) install EXTRAS=test,$(CUDA)
	$(BIN)/python -m pip install --quiet nvidia-cuda-nvdisasm
	$(BIN)/pytest -m gpu tests/gpu_kernels $(TEST_FLAGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs:
	$(MAKE) install EXTRAS=docs
	$(BIN)/mkdocs build --strict

# aeon pins an older numba than ours, though its distances run on both.
peers:
	$(MAKE) install EXTRAS=bench
	$(BIN)/python -m pip install --quiet --no-deps aeon

bench: peers
	$(BIN)/python -m pip install --quiet lorann
	$(BIN)/python -m benchmarks.race $(BENCH_FLAGS)

# A venv that could not be finished, as on Debian without python3-venv, has a python but no pip.
$(INSTALLED): pyproject.toml
	@test -x $(BIN)/pip || $(PYTHON) $(NEW_ENOUGH) "Name one, as in: make PYTHON=python3.11"
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	@$(BIN)/python $(NEW_ENOUGH) "Delete $(VENV), which holds the older one."
	$(BIN)/python -m pip install --quiet --editable ".[$(EXTRAS)]"
	touch $(INSTALLED)

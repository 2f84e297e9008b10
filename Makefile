PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test,lint
BIN := $(VENV)/bin
comma := ,
INSTALLED = $(VENV)/.installed-$(subst $(comma),-,$(EXTRAS))

.PHONY: install demo test lint peers bench

install: $(INSTALLED)

demo: install
	$(BIN)/prosknn demo

test: install
	$(BIN)/pytest $(TEST_FLAGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# aeon pins an older numba than ours, though its distances run on both.
peers:
	$(MAKE) install EXTRAS=bench
	$(BIN)/python -m pip install --quiet --no-deps aeon

bench: peers
	$(BIN)/python -m benchmarks.race $(BENCH_FLAGS)

$(INSTALLED): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@

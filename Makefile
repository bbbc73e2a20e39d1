PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: example test test-all lint

example: $(VENV)/.product
	$(BIN)/polyrelax solve examples/can.poly

# Many tests start the command, which would compile the package each time where bytecode is not kept.
test: $(VENV)/.tools
	$(BIN)/python -m compileall -q polyrelax
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow"

test-all: $(VENV)/.tools
	$(BIN)/python -m pytest -n 2 --dist worksteal

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict polyrelax
	$(BIN)/lint-imports

$(VENV)/.product: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.tools: $(VENV)/.product
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@

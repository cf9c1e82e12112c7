# `make train ARGS="--rounds 10"` and `make test` first install everything into .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: train test quick lint

train: .venv/.installed
	$(BIN)/python train.py $(ARGS)

test: .venv/.installed-dev
	$(BIN)/python -m pytest -n 2 $(ARGS)

quick: .venv/.installed-dev
	$(BIN)/python -m pytest -n 2 -m "not slow" $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -e .
	touch $@

.venv/.installed-dev: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -e ".[dev,ray]"
	touch $@ .venv/.installed

# `make train ARGS="--rounds 10"` and `make test` first install everything into .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: train test quick gpu lint

train: .venv/.installed
	$(BIN)/python train.py $(ARGS)

test: .venv/.installed-dev
	$(BIN)/python -m pytest -n 2 $(ARGS)

quick: .venv/.installed-dev
	$(BIN)/python -m pytest -n 2 -m "not slow" $(ARGS)

gpu: .venv/.installed-dev
	@$(BIN)/python -c "import sys, torch; torch.cuda.is_available() or sys.exit('PyTorch sees no CUDA GPU.')"
	$(BIN)/python -m pytest -m gpu
	$(BIN)/python benchmarks/gpu.py $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/no_circles.py

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -e .
	touch $@

.venv/.installed-dev: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -e ".[dev,pretrained,ray,sionna]"
	touch $@ .venv/.installed

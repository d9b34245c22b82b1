PYTHON ?= python3
BIN := .venv/bin
KERNEL := $(wildcard torchsparse_hb/native/src/*.* torchsparse_hb/native/src/*/*)
BUILD := pyproject.toml setup.py constraints.txt $(KERNEL)

OLDEST := build/oldest
SAMPLE ?= 4
unexport PYTHONDONTWRITEBYTECODE # or each process that a test starts compiles torch again

.PHONY: run test test-all test-cuda test-oldest lint sanitize docs wheels

run: .venv/.run
	$(BIN)/python scripts/phase_transition.py --preset quick

# The tests are small, so two processes beat two threads.
test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal

# With the slow tests, and more inputs for each property test.
test-all: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal --thorough

# One in SAMPLE of each test's CUDA cases, on two simulated GPUs.
test-cuda: .venv/.dev
	OMP_NUM_THREADS=1 SIMULATED_CUDA=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal -m cuda --thorough --examples 1 --sample $(SAMPLE)

# The kernel is the one that .venv has built, since it links against neither Python nor torch.
test-oldest: .venv/.dev $(OLDEST)/.made
	OMP_NUM_THREADS=1 $(OLDEST)/bin/python -m pytest -q -n 2 --dist worksteal \
		tests/solvers tests/studies tests/nn tests/test_sklearn.py tests/test_learning.py tests/io tests/cli

$(OLDEST)/.made: pyproject.toml tools/oldest.py | .venv/.dev
	$(BIN)/python tools/oldest.py $(OLDEST)
	touch $@

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(KERNEL)
	$(BIN)/mypy

sanitize: .venv/.dev
	$(BIN)/python tests/native/sanitize.py

# The manual, into build/site. A warning is an error.
docs: .venv/.dev
	$(BIN)/mkdocs build

# For Linux, macOS and Windows, into dist/.
wheels: | $(BIN)/python
	$(BIN)/python -m pip install -q "setuptools>=77" wheel lief ziglang==0.17.1
	$(BIN)/python tools/wheels.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: $(BUILD) | $(BIN)/python
	@echo "Installing into .venv and compiling the CPU kernel. This takes a minute or two."
	$(BIN)/python -m pip install -q --no-compile -c constraints.txt -e .
	touch $@

.venv/.dev: .venv/.run .venv/.tools
	touch $@

# The installed package is named, since ".[dev]" would compile the kernel again.
# Triton's version is not in constraints.txt, where it would clash with that of a CUDA build of torch.
.venv/.tools: pyproject.toml constraints.txt | .venv/.run
	@echo "Installing the tools for testing into .venv."
	$(BIN)/python -m pip install -q --no-compile "triton==3.6.0; sys_platform == 'linux'"
	$(BIN)/python -m pip install -q --no-compile -c constraints.txt "torchsparse-hb[dev]"
	touch $@

PYTHON ?= python3
BIN := .venv/bin
KERNEL_TESTS := tests/networks/batch tests/networks/peaks tests/networks/assessment/test_year.py \
	tests/networks/model/test_inverters.py tests/hem \
	tests/pfa_models/test_controller.py tests/pfa_models/test_network.py

.PHONY: demo test test-plain test-quick test-slurm lint

demo: .venv/installed
	$(BIN)/feederworth demo

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile

test-quick: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow and not slurm"

# The compiled kernels again, for a processor with no wide vectors and no fused multiply-add.
test-plain: .venv/installed-dev
	NUMBA_CPU_NAME=generic NUMBA_CPU_FEATURES= $(BIN)/pytest -n 2 --dist loadfile $(KERNEL_TESTS)

test-slurm: .venv/installed-dev
	$(BIN)/pytest -m slurm

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/deptry .

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@ .venv/installed

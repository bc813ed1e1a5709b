PYTHON ?= python3
BIN := .venv/bin
TESTS ?= -n 2 --dist loadfile
KERNEL_TESTS := tests/networks/batch tests/networks/peaks tests/networks/assessment/test_year.py \
	tests/networks/model/test_inverters.py tests/hem \
	tests/pfa_models/test_controller.py tests/pfa_models/test_network.py

.PHONY: demo docs pictures test test-lowest test-plain test-quick test-slurm test-tutorial lint

demo: .venv/installed
	$(BIN)/feederworth demo

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile

test-quick: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow and not slurm"

# The compiled kernels again, for a processor with no wide vectors and no fused multiply-add.
test-plain: .venv/installed-dev
	NUMBA_CPU_NAME=generic NUMBA_CPU_FEATURES= $(BIN)/pytest -n 2 --dist loadfile $(KERNEL_TESTS)

# Numba keeps one version's kernels at a time, so these have a folder of their own.
test-lowest: .venv-lowest/installed
	NUMBA_CACHE_DIR="$(CURDIR)/.venv-lowest/kernels" .venv-lowest/bin/pytest $(TESTS)

test-slurm: .venv/installed-dev
	$(BIN)/pytest -m slurm

test-tutorial: .venv/installed
	rm -rf runs/tutorial
	$(BIN)/python docs/site/tutorial.py runs/tutorial

pictures: .venv/installed-dev demo test-tutorial
	$(BIN)/python docs/site/pictures.py runs/demo runs/tutorial/runs/first

# The manual as a site, in site/. A broken link or anchor fails it.
docs: .venv/installed-dev
	$(BIN)/mkdocs build

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/deptry .

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) install.py
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt
	$(PYTHON) install.py --dev
	touch $@ .venv/installed

.venv-lowest/installed: pyproject.toml
	$(PYTHON) install.py --lowest
	touch $@

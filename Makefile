PYTHON ?= python3
BIN := .venv/bin
SLURM := build/slurm

# Installing skips byte-compiling to save time, so Python must be free to cache what it imports.
unexport PYTHONDONTWRITEBYTECODE

# As for workers: glibc keeps freed buffers, rather than faulting their pages in again.
export MALLOC_TRIM_THRESHOLD_ := 1073741824
export MALLOC_MMAP_THRESHOLD_ := 33554432

.PHONY: demo test lint notebooks guide docs slurm slurm-stop test-slurm

demo: .venv/installed  ## Find the HISA in a model cube
	$(BIN)/hisadask demo

test: .venv/installed-test
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: .venv/installed-test  ## Execute them all, or those that begin with ONLY; copies go to build/notebooks
	$(BIN)/python -m workflows.docs.run_notebooks build/notebooks '$(ONLY)'

guide: .venv/installed  ## Run the commands of docs/guide.md
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m workflows.docs.run_guide

docs: .venv/installed
	$(BIN)/python -m workflows.docs.parameter_docs

slurm:  ## Install and start a Slurm of one node; needs root on Debian
	bash deploy/one-machine-slurm.sh start $(SLURM)

slurm-stop:
	bash deploy/one-machine-slurm.sh stop $(SLURM)

test-slurm: .venv/installed-test slurm
	SLURM_CONF=$(abspath $(SLURM))/slurm.conf HISADASK_TEST_SLURM=1 $(BIN)/pytest -q -k real_slurm tests/cluster; \
	status=$$?; $(MAKE) slurm-stop; exit $$status

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q --no-compile -e .
	touch $@

.venv/installed-test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q --no-compile -e ".[test]"
	touch $@ .venv/installed

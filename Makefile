PYTHON ?= python3
STUDY ?= demo
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: run test test-slow lint api bench league

run: .venv/runtime
	@$(BIN)/dmfm run $(STUDY) $(if $(SOURCE),--source "$(SOURCE)")

# Many tests start a process, so the source is compiled once. Two workers leave no core for BLAS threads.
PYTEST := $(BIN)/python -m compileall -q dmfm flows && OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2

test: .venv/dev
	$(PYTEST) -m "not slow" --dist loadfile --no-loadscope-reorder

test-slow: .venv/dev
	$(PYTEST) -m slow --maxschedchunk 1

# mypy and the import rules read the wheel, where flows/ and sql/ are inside the package.
lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build dist
	$(BIN)/python -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir dist .
	$(BIN)/python -m zipfile --extract dist/*.whl build/wheel
	cd build/wheel && ../../$(BIN)/mypy --config-file ../../pyproject.toml dmfm
	cd build/wheel && ../../$(BIN)/lint-imports --no-cache ../../pyproject.toml

api: .venv/runtime
	$(BIN)/python docs/write_api.py > docs/api.md

# mavats asks for an old numpy but runs on ours. The first release, which is measured too, needs tqdm.
bench: .venv/dev
	$(INSTALL) --no-deps mavats==0.1.5 tqdm
	$(BIN)/python benchmarks/speed.py $(ARGS)

league: .venv/runtime .venv/rivals/ready
	$(BIN)/python benchmarks/league.py $(ARGS) $(if $(DATA),--data "$(DATA)") --rivals .venv/rivals/bin/python

.venv/rivals/ready: benchmarks/rivals.txt
	$(PYTHON) -m venv .venv/rivals
	.venv/rivals/bin/python -m pip install --quiet --disable-pip-version-check --requirement $<
	@touch $@

.venv/runtime: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("dmfm needs Python 3.11 or later; name one with PYTHON=")'
	@echo "Installing dmfm into .venv; this takes a minute or two, once" >&2
	@$(PYTHON) -m venv .venv
	@$(INSTALL) --editable . >&2
	@touch $@

.venv/dev: .venv/runtime
	$(INSTALL) --editable ".[dev]"
	@touch $@

PYTHON ?= python3
BIN := .venv/bin
# One BLAS thread a process: the tests already run on every core.
SERIAL := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# uv installs several times faster than pip, which serves wherever uv cannot.
install = { $(BIN)/python -m pip install -q uv && $(BIN)/uv pip install -q -p $(BIN)/python -e $(1); } \
	|| $(BIN)/python -m pip install -q --prefer-binary -e $(1)

.PHONY: demo test lint docs reproduce clean

demo: .venv/base
	$(BIN)/python -m qmegs_pl demo

# uv leaves no bytecode, and without it each process that a test starts would compile PennyLane.
test: lint
	$(SERIAL) PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/docs
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build

reproduce: .venv/plot
	$(SERIAL) $(BIN)/python benchmarks/reproduce.py $(if $(QUICK),--quick --out build/figures)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | $(BIN)/python
	$(call install,.)
	touch $@

.venv/%: pyproject.toml | $(BIN)/python
	$(call install,".[$*]")
	touch $@ .venv/base

clean:
	rm -rf .venv build dist *.egg-info docs/_build docs/tutorials

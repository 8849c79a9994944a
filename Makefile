# Each target sets up what it needs in .venv. `make PYTHON=python3.13 test` picks the interpreter.
PYTHON ?= python3
# The newest JAX needs a later Python than the oldest that jaxew supports.
NEWEST_PYTHON ?= python3.13
VENV ?= .venv
BIN := $(VENV)/bin

UV := $(BIN)/uv --no-python-downloads
# These compile little, and touch every dependency.
QUICK_TESTS := tests/files tests/tables tests/cli/test_commands.py tests/cli/test_scheduler.py \
	tests/test_api.py tests/test_dask.py tests/results/test_display.py tests/results/test_saving.py \
	'tests/test_package.py::test_the_examples_run[new-model.md]' \
	--deselect tests/test_dask.py::test_on_two_worker_processes_of_which_one_is_killed

# Runs them in a throwaway environment, on the Python $(1) with uv's resolution $(2).
quick_test = away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; \
	$(UV) venv --python "$(1)" "$$away"; \
	$(UV) pip install --python "$$away" --resolution $(2) --only-binary :all: --editable '.[quick-test]'; \
	PYTHONDONTWRITEBYTECODE= "$$away/bin/python" -m pytest --numprocesses=2 --dist=loadfile $(QUICK_TESTS)

.PHONY: demo test test-oldest test-newest lint docs notebooks bench wheel-check

demo: $(VENV)/has-plot
	$(BIN)/python -m jaxew demo

test: $(VENV)/has-test
	$(BIN)/python -m pytest --numprocesses=auto --maxprocesses=8 --dist=loadfile

test-oldest: $(VENV)/has-lint
	set -e; $(call quick_test,$(BIN)/python,lowest-direct)

# PYENV_VERSION lets pyenv, where it is used, offer a Python that is installed but not selected.
test-newest: $(VENV)/has-lint
	set -e; \
	if python=$$(PYENV_VERSION=$(NEWEST_PYTHON:python%=%) $(UV) python find $(NEWEST_PYTHON)); \
	then $(call quick_test,$$python,highest); \
	else echo "test-newest is skipped, as $(NEWEST_PYTHON) is not installed"; fi

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/has-notebooks
	$(BIN)/python notebooks/run.py

bench: $(VENV)/has-bench
	$(MAKE) PYTHON=$(NEWEST_PYTHON) VENV=.venv-newest .venv-newest/has-bench
	$(BIN)/python -m benchmarks

# The demo, the command and the README's example must run from the wheel alone, away from the checkout.
wheel-check: $(VENV)/has-lint
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; \
	$(BIN)/python -m build --wheel --outdir "$$away" .; \
	$(BIN)/python -m venv "$$away/venv"; cd "$$away"; \
	venv/bin/python -m pip install --quiet jaxew-*.whl; \
	venv/bin/jaxew demo; \
	printf 'Sales\n\nmonth;north\n' > sales.csv; \
	for month in 1 2 3 4 5 6 7 8 9; do echo "2024-0$$month;$$((month * 7 % 5)),5" >> sales.csv; done; \
	venv/bin/jaxew forecast sales.csv --horizon 2 --dist gaussian-mean --output forecast.csv; \
	grep '^north,2024-11-01,' forecast.csv; \
	venv/bin/python -m pip install --quiet "$$(echo jaxew-*.whl)[plot]"; \
	sed -n '/^```python/,/^```$$/{/^```/!p}' "$(CURDIR)/README.md" > example.py; \
	MPLBACKEND=agg venv/bin/python example.py | grep construction

$(VENV)/created:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "jaxew needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	touch $@

$(VENV)/has-%: pyproject.toml | $(VENV)/created
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

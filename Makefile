# Each target sets up what it needs in .venv. `make PYTHON=python3.13 test` picks the interpreter.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench wheel-check

demo: $(VENV)/has-plot
	$(BIN)/python -m jaxew._demo

test: $(VENV)/has-test
	$(BIN)/python -m pytest --numprocesses=auto --maxprocesses=8 --dist=loadfile

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/has-bench
	for name in variance_panel long_frame coverage families car_parts; do $(BIN)/python -m benchmarks.$$name || exit; done

# The demo must run from the wheel alone, away from the checkout.
wheel-check: $(VENV)/has-lint
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; \
	$(BIN)/python -m build --wheel --outdir "$$away" .; \
	$(BIN)/python -m venv "$$away/venv"; cd "$$away"; \
	venv/bin/python -m pip install --quiet jaxew-*.whl; \
	venv/bin/python -I -m jaxew._demo

$(VENV)/created:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "jaxew needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	touch $@

$(VENV)/has-%: pyproject.toml | $(VENV)/created
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

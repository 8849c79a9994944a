# Each target sets up what it needs in .venv. `make PYTHON=python3.13 test` picks the interpreter.
PYTHON ?= python3
# The newest JAX needs a later Python than the oldest that jaxew supports.
NEWEST_PYTHON ?= python3.13
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs notebooks bench wheel-check

demo: $(VENV)/has-plot
	$(BIN)/python -m jaxew demo

test: $(VENV)/has-test
	$(BIN)/python -m pytest --numprocesses=auto --maxprocesses=8 --dist=loadfile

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

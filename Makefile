PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-ci test-exhaustive lint docs bench

demo: $(VENV)/has-plot
	$(BIN)/jaxjd calibrate --example

test: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 --dist loadgroup -m "not slow and not exhaustive" $(ONLY)

test-slow: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 --dist loadgroup -m "slow and not exhaustive"

# Both of the above in one run, in which they share compiled programs.
test-ci: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 --dist loadgroup -m "not exhaustive" $(ONLY)

test-exhaustive: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 --dist loadgroup -m exhaustive

lint: $(VENV)/has-lint $(VENV)/has-plot
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxjd

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra in pyproject.toml.
$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[$*]"
	touch $@

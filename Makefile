PYTHON ?= python3
VENV ?= .venv
BIN = $(abspath $(VENV))/bin

.PHONY: demo docs test test-systems test-lowest test-newest test-large fuzz lint bench bench-scaling install-check

# One stamp for each set of dependencies, so that the demo does not wait for the test tools.
$(VENV)/.base: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --disable-pip-version-check -e .
	touch $@

$(VENV)/.dev $(VENV)/.bench $(VENV)/.docs: $(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install -q --disable-pip-version-check -e '.[$*]'
	touch $@

demo: $(VENV)/.base
	@PATH="$(BIN):$$PATH" sh examples/demo.sh build/demo

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

test: $(VENV)/.dev
	$(BIN)/python -m compileall -q fitsstream
	$(BIN)/pytest -q -n auto --dist worksteal $(ARGS)

test-systems test-lowest test-newest: test-%: $(VENV)/.dev
	PYTHON=$(BIN)/python bash .ci/variants $*

test-large: $(VENV)/.dev
	$(BIN)/pytest -q -m large --timeout 900 $(ARGS)

fuzz: $(VENV)/.dev
	$(BIN)/python -m tests.fuzzing $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

bench-scaling: $(VENV)/.bench
	$(BIN)/python -m benchmarks.scaling $(ARGS)

install-check: $(VENV)/.dev
	PYTHON=$(BIN)/python bash .ci/install-check

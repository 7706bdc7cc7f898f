# Every target builds the environment that it needs in .venv. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := -m pytest -n 2 --dist loadgroup
# The tests that meet JAX, NumPyro, pandas and the other libraries most closely.
LIBRARY_TESTS := tests/runtime tests/test_families.py tests/bayes tests/data tests/reading \
  tests/designs tests/results tests/release tests/studies tests/test_cli.py tests/test_display.py \
  tests/test_plots.py

.PHONY: demo test test-all test-newest test-lowest lint docs benchmark cuda

demo: $(VENV)/base
	$(BIN)/jaxbiv fit jaxbiv/datasets/diabetic.csv --member trt --dependence fgm --margin modified_weibull
	$(BIN)/jaxbiv study examples/studies/demo.toml --out build/demo

test: $(VENV)/dev
	$(BIN)/python $(PYTEST) -m "not slow" $(ARGS)

# Compiling for a GPU needs the CUDA toolkit's ptxas, and those tests are skipped without it.
test-all: $(VENV)/dev $(if $(shell command -v ptxas),cuda)
	$(BIN)/python $(PYTEST) -m slow --ignore tests/test_families.py $(ARGS)
	$(BIN)/python $(PYTEST) --thorough tests/test_families.py $(ARGS)

test-newest test-lowest: test-%: .venv-%/test
	.venv-$*/bin/python $(PYTEST) -m "not slow" $(LIBRARY_TESTS) $(ARGS)

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Any warning fails the build. It starts afresh, so that none is missed and no stale page stays.
docs: $(VENV)/dev
	rm -rf build/docs build/doctrees
	$(BIN)/python -m sphinx --quiet --fail-on-warning --doctree-dir build/doctrees docs build/docs
	@echo "Open build/docs/index.html"

benchmark: $(VENV)/base $(if $(shell command -v ptxas),cuda)
	$(BIN)/python -m benchmarks --write

# XLA's CUDA plugin, for compiling without a GPU. It lies off Python's path, so other runs never
# load it.
cuda: $(VENV)/base
	@version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)"); \
	test -d $(VENV)/cuda/jax_cuda13_pjrt-$$version.dist-info || { \
	  rm -rf $(VENV)/cuda; \
	  $(BIN)/python -m pip install --quiet --no-deps --target $(VENV)/cuda \
	    jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version; \
	}

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@touch $@ $(VENV)/base

# The newest Python on this machine, and so the newest release of every library.
.venv-newest/test: pyproject.toml | $(VENV)/dev
	$(BIN)/uv venv --quiet --clear --python "$$($(PYTHON) .ci/python.py newest)" $(@D)
	$(BIN)/uv pip install --quiet --python $(@D) --editable ".[test]"
	@touch $@

# The oldest Python, with each requirement at its floor. The tools for testing are then fitted to those.
.venv-lowest/test: pyproject.toml | $(VENV)/dev
	$(BIN)/uv venv --quiet --clear --python "$$($(PYTHON) .ci/python.py oldest)" $(@D)
	$(BIN)/uv pip install --quiet --python $(@D) --resolution lowest-direct --editable ".[arviz,dask,excel]"
	$(BIN)/uv pip install --quiet --python $(@D) --editable ".[test]"
	@touch $@

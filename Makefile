# Every target builds the environment that it needs in .venv. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadgroup
NEWEST = VENV=.venv-newest PYTHON="$$($(PYTHON) .ci/newest_python.py)"

.PHONY: demo test test-all test-newest env-newest lint docs benchmark cuda

demo: $(VENV)/base
	$(BIN)/jaxbiv fit jaxbiv/datasets/diabetic.csv --member trt --dependence fgm --margin modified_weibull
	$(BIN)/jaxbiv study examples/studies/demo.toml --out build/demo

test: $(VENV)/dev
	$(PYTEST) -m "not slow" $(ARGS)

# Lowering for CUDA takes no compiler settings, so `make test` has done all of it.
test-all: $(VENV)/dev
	$(PYTEST) -m slow $(ARGS)
	$(PYTEST) --thorough tests/test_families.py -k "not lowers_for_cuda" $(ARGS)

test-newest:
	$(MAKE) test $(NEWEST)

env-newest:
	$(MAKE) .venv-newest/dev $(NEWEST)

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Any warning fails the build. It starts afresh, so that none is missed and no stale page stays.
docs: $(VENV)/dev
	rm -rf build/docs build/doctrees
	$(BIN)/python -m sphinx --quiet --fail-on-warning --doctree-dir build/doctrees docs build/docs
	@echo "Open build/docs/index.html"

benchmark: $(VENV)/base cuda
	$(BIN)/python -m benchmarks --write

# XLA's CUDA plugin, for compiling without a GPU. It lies off Python's path, so other runs never
# load it. Where it cannot be installed, the test and the benchmark that need it are skipped.
cuda: $(VENV)/base
	@version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)"); \
	test -d $(VENV)/cuda/jax_cuda13_pjrt-$$version.dist-info || { \
	  rm -rf $(VENV)/cuda; \
	  $(BIN)/python -m pip install --quiet --no-deps --target $(VENV)/cuda \
	    jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version; \
	} || echo "XLA's CUDA plugin was not installed, so nothing will be compiled for a GPU."

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@touch $@ $(VENV)/base

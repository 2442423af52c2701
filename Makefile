# Each target builds the environment that it needs, under $(ENVS). PYTHON picks the interpreter.
PYTHON ?= python3
ENVS ?= .venv
CUDA := $(if $(GPU),$(shell echo ,cuda))
SUFFIX := $(if $(GPU),-gpu)
ifdef GPU
export JAXPD_REQUIRE_GPU = 1
export XLA_PYTHON_CLIENT_PREALLOCATE = false
endif

DEMO := $(ENVS)/demo$(SUFFIX)/bin/python
DEV := $(ENVS)/dev$(SUFFIX)/bin/python
BENCH := $(ENVS)/bench$(SUFFIX)/bin/python
PYTEST := $(DEV) -m pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow lint docs paper bench
.PRECIOUS: $(ENVS)/%$(SUFFIX)/ready

demo: $(ENVS)/demo$(SUFFIX)/ready
	@$(DEMO) examples/demo.py

test: $(ENVS)/dev$(SUFFIX)/ready
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(ENVS)/dev$(SUFFIX)/ready
	$(PYTEST) -m slow $(ARGS)

lint: $(ENVS)/dev$(SUFFIX)/ready
	$(DEV) -m ruff check .
	$(DEV) -m ruff format --check .
	$(DEV) -m mypy

docs: $(ENVS)/dev$(SUFFIX)/ready
	$(DEV) -m mkdocs build --strict

paper: $(ENVS)/dev$(SUFFIX)/ready
	OPENBLAS_NUM_THREADS=1 $(DEV) -m benchmarks.paper $(ARGS)

bench: $(ENVS)/bench$(SUFFIX)/ready
	$(BENCH) -m benchmarks.speed $(ARGS)

$(ENVS)/%$(SUFFIX)/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxpd needs Python 3.11 or later: make PYTHON=python3.12 ...")'
	@echo "Installing jaxpd[$*$(CUDA)] in $(@D) (once)"
	@$(PYTHON) -m venv $(@D)
	@$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile --editable ".[$*$(CUDA)]"
	@touch $@

# Each target builds the environment that it needs, under $(ENVS). PYTHON picks the interpreter.
PYTHON ?= python3
ENVS ?= .venv
# GPU=1 installs JAX for CUDA, and fails if that finds no GPU. CUDA=12 suits an older driver.
CUDA ?= 13
ifeq ($(GPU),1)
EXTRA := ,cuda$(CUDA)
SUFFIX := -gpu
export JAXPD_REQUIRE_GPU = 1
export XLA_PYTHON_CLIENT_PREALLOCATE = false
endif

DEMO := $(ENVS)/demo$(SUFFIX)/bin/python
DEV := $(ENVS)/dev$(SUFFIX)/bin/python
BENCH := $(ENVS)/bench$(SUFFIX)/bin/python
PYTEST := $(DEV) -m pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow test-h100 lint docs paper bench gpu
.PRECIOUS: $(ENVS)/%$(SUFFIX)/ready

demo: $(ENVS)/demo$(SUFFIX)/ready
	@$(DEMO) examples/demo.py

test: $(ENVS)/dev$(SUFFIX)/ready
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(ENVS)/dev$(SUFFIX)/ready
	$(PYTEST) -m slow $(ARGS)

# It compiles for that card on any x86-64 Linux machine, and runs nothing.
test-h100: $(ENVS)/h100$(SUFFIX)/ready
	JAX_PLATFORMS=cpu $(<D)/bin/python -m pytest -q -n 2 --noconftest tests/h100/compiled_programs.py $(ARGS)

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

ifeq ($(GPU),1)
gpu: $(ENVS)/race-gpu/ready
	$(<D)/bin/python -m benchmarks.gpu $(ARGS)
else
gpu:
	@$(MAKE) --no-print-directory gpu GPU=1
endif

$(ENVS)/%$(SUFFIX)/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxpd needs Python 3.11 or later: make PYTHON=python3.12 ...")'
	@echo "Installing jaxpd[$*$(EXTRA)] in $(@D) (once)"
	@$(PYTHON) -m venv $(@D)
	@$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile --editable ".[$*$(EXTRA)]"
	@touch $@

# Every target but `test-device` makes the virtual environment that it needs.
# `make test ARGS="-k sweep"` passes options to pytest, and `make test-all MARKS="not slow"` selects by marks.
PYTHON ?= python3
PYTEST = -m pytest -n auto --maxprocesses 4 --dist worksteal
# XLA reads its flags once in a process. So the command $(1) runs twice, for those of the marks $(2) that have XLA's
# defaults and for the rest, which tests/speed.py leaves unoptimised. The status 5 means that there were none.
part = $(1) -m '$(3) (everyday or xla_defaults)$(if $(2), and ($(2)))' $(ARGS) || test $$? = 5
suite = (XLA_FLAGS= $(call part,$(1),$(2),)); first=$$?; ($(call part,$(1),$(2),not)) && exit $$first
# uv installs six times as fast as pip, but does not read pip's settings, such as a mirror's address.
install = $(1)/bin/python -m pip install --quiet uv && $(1)/bin/uv pip install --quiet --python $(1) $(2) || \
	$(1)/bin/python -m pip install --quiet --no-compile $(2)
# Packages are installed without bytecode, so every process would have to compile them again.
unexport PYTHONDONTWRITEBYTECODE

# A given Python, from the PATH or from pyenv.
python = $(shell python$(1) -c 'import sys; print(sys.executable)' 2>/dev/null || \
	ls $${PYENV_ROOT:-$$HOME/.pyenv}/versions/$(1).*/bin/python 2>/dev/null | tail -n 1)
MATRIX_PYTHON ?= $(call python,3.13)
PINS_oldest = jax==0.7.2 jaxlib==0.7.2 optax==0.2.8
PINS_newest = --upgrade jax jaxlib optax flax
# The manual has a place for each table that a benchmark writes.
BENCHMARKS = $(shell sed -n 's/^<!-- table \([a-z_]*\)\..*/\1/p' docs/performance.md | sort -u)

.PHONY: demo test test-all test-device lint docs test-matrix test-oldest test-newest paper benchmark figure notebooks
.PRECIOUS: .venv/has-% .venv-%/ready

demo: .venv/has-experiments
	.venv/bin/python -m benchmarks.demo

test: .venv/has-test
	XLA_FLAGS= .venv/bin/python $(PYTEST) -m everyday $(ARGS)

test-all: .venv/has-test
	$(call suite,.venv/bin/python $(PYTEST),$(MARKS))

# It uses $(PYTHON) as it is, and one process, since a TPU can have only one owner.
test-device: export PYTHONPATH := $(CURDIR)$(if $(PYTHONPATH),:$(PYTHONPATH))
test-device:
	-$(PYTHON) -m tests.requirements
	MPLBACKEND=agg $(PYTHON) -m benchmarks.device
	$(call suite,JAX_NUM_CPU_DEVICES=1 XLA_PYTHON_CLIENT_PREALLOCATE=false $(PYTHON) -m pytest,quick)

docs: .venv/has-docs
	.venv/bin/mkdocs build

lint: .venv/has-test .venv/has-lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

test-matrix: test-oldest test-newest

test-oldest test-newest: test-%: .venv-%/ready
	.venv-$*/bin/python -c 'import jax; print("JAX", jax.__version__)'
	$(call suite,.venv-$*/bin/python $(PYTEST),$(MARKS))

paper: .venv/has-experiments
	for name in least_squares logistic nmf; do .venv/bin/python -m benchmarks.$$name $(ARGS) || exit; done

benchmark: .venv/has-benchmarks
	for name in $(BENCHMARKS); do .venv/bin/python -m benchmarks.$$name $(ARGS) || exit; done

figure: .venv/has-experiments
	mkdir -p results/readme && rm -f results/readme/*
	sed -n '/^```python/,/^```$$/{/^```/!p;}' README.md | (cd results/readme && ../../.venv/bin/python -)
	cp results/readme/sweep.png docs/figures/

notebooks: .venv/has-test
	.venv/bin/jupyter execute --inplace notebooks/*.ipynb

.venv/bin/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | .venv/bin/python
	$(call install,.venv,--editable '.[$*]')
	touch $@

.venv-%/ready: pyproject.toml
	@test -n "$(MATRIX_PYTHON)" || { echo "Python 3.13 was not found: pass MATRIX_PYTHON=/path/to/python."; exit 1; }
	$(MATRIX_PYTHON) -m venv .venv-$*
	$(call install,.venv-$*,$(PINS_$*) --editable '.[test]')
	touch $@

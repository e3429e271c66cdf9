# Each target installs what it needs into $(VENV) with pip, and again when pyproject.toml changes.
PYTHON ?= python3
VENV ?= .venv
PY := $(VENV)/bin/python

.PHONY: demo test lint wheel gpu

demo: $(VENV)/installed-demo
	$(PY) -m torchl01 demo $(ARGS)

test: $(VENV)/installed-test
	OMP_NUM_THREADS=1 $(PY) -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)

# Times the heads on CUDA, or stops if there is none, and then runs every test that uses it.
gpu: $(VENV)/installed-test
	$(PY) -m benchmarks.device
	$(PY) -m pytest -k cuda

lint: $(VENV)/installed-dev
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy

wheel: $(VENV)/installed-dev
	rm -rf dist
	$(PY) -m build

$(VENV)/installed-%: pyproject.toml | $(VENV)/bin/pip
	$(PY) -m pip install --disable-pip-version-check --editable ".[$*]"
	touch $@

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

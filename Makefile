# Each target installs what it needs into $(VENV) with pip, and again when pyproject.toml changes.
PYTHON ?= python3
VENV ?= .venv
PY := $(VENV)/bin/python
LOWEST_PYTHON ?= 3.10
LOWEST := $(VENV)/lowest/bin/python

.PHONY: demo test integration lowest oldest-lightning lint wheel gpu

demo: $(VENV)/installed-demo
	$(PY) -m torchl01 demo $(ARGS)

test: $(VENV)/installed-test
	OMP_NUM_THREADS=1 $(PY) -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)

# Against other projects' real loaders, models and runtimes, in two browsers, and under DDP.
integration: $(VENV)/installed-integration
	OMP_NUM_THREADS=1 $(PY) -m pytest --numprocesses 2 --dist loadfile tests/integration/*.py $(ARGS)

# The demo, the tests and the exports, on the lowest Python and packages that pyproject.toml allows.
lowest: $(VENV)/installed-dev
	$(PY) -m uv venv --clear --python $(LOWEST_PYTHON) $(VENV)/lowest
	$(PY) -m uv pip install --python $(LOWEST) --resolution lowest-direct --editable ".[integration]"
	$(LOWEST) -m torchl01 demo
	OMP_NUM_THREADS=1 $(LOWEST) -m pytest --numprocesses 2 --dist loadfile tests $(ARGS)
	OMP_NUM_THREADS=1 $(LOWEST) -m pytest --numprocesses 2 --dist loadfile $(ARGS) \
		tests/integration/test_models.py tests/integration/test_serving.py tests/integration/test_texts.py

# The `lightning` extra allows an older release than the commands do, which `lowest` cannot install.
oldest-lightning: $(VENV)/installed-test
	$(PY) -m pip install --quiet --disable-pip-version-check --no-deps --upgrade \
		--target $(VENV)/oldest pytorch-lightning==2.4.0 lightning==2.4.0
	OMP_NUM_THREADS=1 PYTHONPATH=$(VENV)/oldest $(PY) -m pytest --numprocesses 2 --dist loadfile \
		tests/lightning tests/integration/test_ddp.py $(ARGS)

# Checks the heads on CUDA against the CPU and times them, in under eight minutes.
gpu: $(VENV)/installed-demo
	$(PY) -m benchmarks.gpu $(ARGS)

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

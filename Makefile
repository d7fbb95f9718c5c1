# Each target sets up its own virtual environment from the pins in constraints.txt.
PYTHON ?= python3
DEMO = .venv-demo/bin
DEV = .venv-dev/bin

.PHONY: demo test test-frameworks lint benchmark

demo: .venv-demo/ready
	$(DEMO)/python examples/demo.py

test: .venv-dev/ready
	OMP_NUM_THREADS=1 $(DEV)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

test-frameworks: .venv-dev/ready
	OMP_NUM_THREADS=1 $(DEV)/python -m pytest -n auto --maxprocesses 4 tests/frameworks

lint: .venv-dev/ready
	$(DEV)/ruff check .
	$(DEV)/ruff format --check .
	$(DEV)/mypy

# qLogEHVI needs ninja on the PATH to compile its C++ kernel.
benchmark: .venv-dev/ready
	PATH="$(CURDIR)/$(DEV):$$PATH" python -m benchmarks $(ARGS)

.venv-demo/ready: EXTRA = examples
.venv-dev/ready: EXTRA = dev
.venv-%/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -c constraints.txt -e ".[$(EXTRA)]"
	touch $@

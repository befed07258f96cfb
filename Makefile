# Each target makes the virtual environment that it needs. Choose Python with PYTHON=python3.13.
PYTHON ?= python3

.PHONY: demo test lint docs bench constants notebooks
.PRECIOUS: .venv-%/ready

demo: .venv/ready
	.venv/bin/jtail study gomes-caeiro-2014

test: .venv-test/ready
	.venv-test/bin/pytest -q -n auto

# mypy reads the types of the dependencies, so it shares the tests' environment.
lint: .venv-test/ready
	.venv-test/bin/pip install -q -e ".[lint]"
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports

docs: .venv-test/ready
	.venv-test/bin/pip install -q -e ".[docs]"
	.venv-test/bin/mkdocs build --strict

bench: .venv-bench/ready
	.venv-bench/bin/python -m bench $(PARTS)

constants: .venv/ready
	.venv/bin/python -m calibration

notebooks: .venv-notebooks/ready
	.venv-notebooks/bin/jupyter lab notebooks

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install -q -e .
	touch $@

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install -q -e ".[$*]"
	touch $@

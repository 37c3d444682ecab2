PYTHON ?= python3

.PHONY: demo test lint bench kafka

demo: .venv/.core
	@.venv/bin/streamot demo

test: .venv/.dev
	.venv/bin/pytest -n 2 $(ARGS)

lint: .venv/.dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

kafka: .venv/.core
	.venv/bin/python tests/broker.py

.venv/.core: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --editable .
	@touch $@

.venv/.dev: .venv/.core
	.venv/bin/pip install --quiet --editable '.[dev]'
	@touch $@

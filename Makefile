# MarkLLM pins Pillow 9.4.0, which has wheels up to Python 3.11, compiles on 3.12 and fails on 3.13.
PYTHON ?= $(shell for each in python3.11 python3.10 python3.12 python3; do $$each -c "" 2>/dev/null && echo $$each && break; done)
VENV ?= .venv
BIN := $(VENV)/bin
# Installed first, so that pip does not pull in a newer build of several GB. For another: make demo TORCH=torch
TORCH ?= torch==2.13.0

.PHONY: demo test lint wheel-check

demo: $(VENV)/installed
	$(BIN)/markllm-brew demo

test: $(VENV)/installed
	$(BIN)/python -m pytest -q

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check: $(VENV)/installed
	bash .ci/check-wheel $(abspath $(BIN))/python

$(VENV)/installed: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --upgrade pip
	$(BIN)/pip install --quiet "$(TORCH)"
	$(BIN)/pip install --quiet --editable ".[eval,ray,dev]"
	touch $@

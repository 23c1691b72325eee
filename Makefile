# `make demo`, `make test` and `make lint` set up a virtual environment first, if need be.
# To choose the interpreter: make test PYTHON=/path/to/python3.12

VENV ?= .venv
BIN = $(VENV)/bin

# Each candidate is run, as a name on the PATH may be a shim with no Python behind it.
CANDIDATES = $(or $(PYTHON),python3 python3.12 python3.11 python3.10 python \
	$(wildcard $(or $(PYENV_ROOT),$(HOME)/.pyenv)/versions/3.1[012].*/bin/python))
SUITABLE = import sys, venv, ensurepip; sys.exit(not (3, 10) <= sys.version_info[:2] <= (3, 12))

.PHONY: demo test test-slow lint venv

demo: $(VENV)/installed-plot
	$(BIN)/python examples/demo.py

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/installed-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

venv: $(BIN)/pip

# One stamp per extra of setup.cfg, so that an install that failed is tried again.
$(VENV)/installed-%: setup.cfg pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install -e ".[$*]"
	@touch $@

$(BIN)/pip:
	@for python in $(CANDIDATES); do \
		if "$$python" -c "$(SUITABLE)" 2>/dev/null; then \
			echo "$$python -m venv $(VENV)"; \
			exec "$$python" -m venv "$(VENV)"; \
		fi; \
	done; \
	echo "Found no Python 3.10, 3.11 or 3.12 with venv and ensurepip among: $(CANDIDATES)" >&2; \
	echo "Install one (Debian and Ubuntu also need python3-venv), or name it with PYTHON=..." >&2; \
	exit 1

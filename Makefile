PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo test lint docs generated clean

# The app and the tools for its development.
install: $(VENV)/installed

$(VENV)/app: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m compileall -q laminar_app  # as pip does, but not for an editable install
	touch $@

$(VENV)/installed: $(VENV)/app
	$(BIN)/python -m pip install --quiet --editable '.[test,lint,docs]'
	touch $@

demo: $(VENV)/app
	$(BIN)/laminar-tools demo demo

test: install
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build --strict

# The files that are made from the settings model and the output catalogue.
generated: install
	$(BIN)/python -m laminar_app.cli.descriptor
	$(BIN)/python docs/generate.py

clean:
	rm -rf $(VENV) demo dist site

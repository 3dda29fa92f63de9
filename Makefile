PYTHON ?= python3

.PHONY: demo test test-all lint vignettes docs

demo: .venv-demo/ready
	.venv-demo/bin/python vignettes/demo.py

test: .venv-test/ready
	.venv-test/bin/python -m pytest -n auto

test-all: .venv-test/ready
	.venv-test/bin/python -m pytest -n auto -m ""

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

vignettes: .venv-test/ready
	.venv-test/bin/python docs/format_tables.py
	.venv-test/bin/python vignettes/build.py $(PAGES)

docs: .venv-docs/ready
	rm -rf site
	.venv-docs/bin/sphinx-build --quiet --fail-on-warning --conf-dir docs . site

.venv-docs/ready: PACKAGE = .[docs]
.venv-demo/ready: PACKAGE = .
.venv-test/ready: PACKAGE = .[test,lint]
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv --clear .venv-$*
	.venv-$*/bin/python -m pip install --quiet --no-compile --editable '$(PACKAGE)'
	touch $@

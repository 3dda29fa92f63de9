PYTHON ?= python3

.PHONY: demo test lint vignettes docs

demo: .venv-demo/ready
	.venv-demo/bin/python vignettes/demo.py

test: .venv-test/ready
	.venv-test/bin/python -m pytest -n auto

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

vignettes: .venv-demo/ready
	.venv-demo/bin/python vignettes/build.py

docs: .venv-docs/ready
	.venv-docs/bin/mkdocs build --strict

.venv-docs/ready: PACKAGE = .[docs]
.venv-demo/ready: PACKAGE = .
.venv-test/ready: PACKAGE = .[test,lint]
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv --clear .venv-$*
	.venv-$*/bin/python -m pip install --quiet --no-compile --editable '$(PACKAGE)'
	touch $@

PYTHON ?= python3
BIN := .venv/bin
# Python compiles each module when it is first imported, which is quicker than compiling them all.
INSTALL := $(BIN)/pip install -q --no-compile -e
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-long test-slow docs gallery browser agreement levels metadat lint wheel test-newest notebooks compare benchmarks analyses screens series gallery-times stress studies

demo: .venv/.hola
	$(BIN)/hola meta example:diuretics
	@echo
	$(BIN)/hola meta example:bcg --formula "y ~ latitude"
	@echo
	$(BIN)/hola crr example:hypertension

test: .venv/.test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

test-long: .venv/.test
	$(BIN)/pytest -q -m "long and not slow" -n auto --maxprocesses 4 --dist worksteal

test-slow: .venv/.test
	$(BIN)/pytest -q -m slow -n auto --maxprocesses 4 --ignore tests/meta/output/test_report_in_a_browser.py

test-newest:
	bash .ci/check-newest

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

gallery: .venv/.test
	$(BIN)/pytest -q -m "" --durations 5 tests/project/test_gallery.py tests/latent tests/regression

browser: .venv/.browser
	$(BIN)/pytest -q -m "" tests/meta/output/test_report_in_a_browser.py

agreement: .venv/.test
	$(BIN)/python -m benchmarks.agreement $(FLAGS)

levels: .venv/.hola
	$(BIN)/python -m studies.levels $(FLAGS)

metadat: .venv/.hola
	$(BIN)/python -m benchmarks.metadat

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: .venv/.test
	bash .ci/check-wheel

notebooks: .venv/.notebooks
	HOLA_PROGRESS=off PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/jupyter nbconvert --execute --inplace \
		--ExecutePreprocessor.record_timing=False notebooks/*.ipynb

compare: .venv/.hola
	$(BIN)/python -m benchmarks.compare $(FLAGS)

benchmarks: .venv/.benchmarks
	$(BIN)/python -m benchmarks.run $(FLAGS)
	$(if $(filter --only,$(FLAGS)),,$(BIN)/python -m benchmarks.latent $(FLAGS))

analyses: .venv/.hola
	$(BIN)/python -m benchmarks.analyses $(FLAGS)

screens: .venv/.hola
	$(BIN)/python -m benchmarks.screens $(FLAGS)

series: .venv/.hola
	$(BIN)/python -m benchmarks.series $(FLAGS)

gallery-times: .venv/.hola
	$(BIN)/python -m benchmarks.gallery $(FLAGS)

stress: .venv/.hola
	$(BIN)/python -m benchmarks.stress
	$(BIN)/python -m benchmarks.separation
	$(BIN)/python -m benchmarks.two_peaks
	$(BIN)/python -m benchmarks.many_peaks
	$(BIN)/python -m benchmarks.outliers
	$(BIN)/python -m benchmarks.large_variances
	$(BIN)/python -m benchmarks.routes
	$(BIN)/python -m benchmarks.nist

studies: .venv/.hola
	for name in figures calibration limits grouped latent regression screens size far_tails subgroups guolo_varin_2017 kyriakou_2019 control_rate; do \
		$(BIN)/python -m studies.$$name || exit; done

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hola needs Python 3.11+")'
	$(PYTHON) -m venv .venv

.venv/.hola: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(INSTALL) '.[$*]'
	touch $@

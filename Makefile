PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SERVICES := build/services
PIP_INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# The tests need five environments. uv fills each in seconds, from one download.
UV := $(BIN)/uv
# The tests start hundreds of Python processes, and without cached bytecode each would compile liftsift again.
unexport PYTHONDONTWRITEBYTECODE
# Two test processes that each start a thread for every core slow each other down.
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
SELF_CONTAINED := not install and not deployed and not services
LOWEST := build/lowest
# Between them, these use every dependency.
LOWEST_TESTS := tests/flows/test_serving.py tests/flows/test_report_server.py tests/tasks/alert/test_delivery.py \
	tests/liftsift/test_cli.py tests/liftsift/test_stored.py tests/tasks/ingest/test_http_files.py \
	tests/tasks/ingest/test_limits.py tests/tasks/explore/test_forest_readouts.py tests/tasks/estimate/test_weighted_readouts.py
FAKESNOW := build/fakesnow
SERVICE_EXTRAS := bigquery,clickhouse,delta,iceberg,mysql,postgres,redshift,s3,snowflake,spark,test-services

.PHONY: demo environments test test-slow test-install test-deployed test-lowest test-services lint schema pins

demo: $(VENV)/installed
	$(BIN)/liftsift demo

environments: $(VENV)/installed-dev $(SERVICES)/installed $(FAKESNOW)/installed $(LOWEST)/installed

test: $(VENV)/installed-dev
	$(ONE_THREAD) $(BIN)/python -m pytest -m 'not slow and $(SELF_CONTAINED)' --numprocesses=2 --dist=loadfile

test-slow: $(VENV)/installed-dev
	$(ONE_THREAD) $(BIN)/python -m pytest -m 'slow and $(SELF_CONTAINED)' --numprocesses=2 --dist=loadfile

test-install: $(VENV)/installed-dev
	$(ONE_THREAD) $(BIN)/python -m pytest -m install

test-deployed: $(VENV)/installed-dev
	$(ONE_THREAD) $(BIN)/python -m pytest -m deployed --numprocesses=2 --dist=loadfile

test-lowest: $(LOWEST)/installed
	$(ONE_THREAD) $(LOWEST)/bin/python -m pytest -m 'not install and not services' \
		--numprocesses=2 --dist=loadfile $(LOWEST_TESTS)

# In an environment of its own, since Great Expectations loads PySpark wherever it finds it.
test-services: $(SERVICES)/installed $(FAKESNOW)/installed
	$(ONE_THREAD) $(SERVICES)/bin/python -m pytest -m services tests/services

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

schema: $(VENV)/installed
	$(BIN)/python -m liftsift.spec.json_schema > docs/spec.schema.json

# Pins the newest versions that pyproject.toml allows. Run the tests on them before committing.
pins:
	$(PYTHON) -m venv --clear build/pins
	build/pins/bin/python -m pip install --quiet --editable '.[test,lint,$(SERVICE_EXTRAS)]'
	build/pins/bin/python -m pip list --format=freeze --exclude-editable --exclude pip --exclude setuptools > constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "liftsift needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing liftsift into $(VENV). This takes a minute or two, once."
	$(PIP_INSTALL) --editable .
	@touch $@

$(UV): | $(BIN)/python
	$(PIP_INSTALL) uv

$(VENV)/installed-dev: pyproject.toml constraints.txt | $(UV)
	$(UV) pip install --quiet --python $(VENV) --compile-bytecode --constraint constraints.txt --editable '.[test,lint]'
	@touch $@ $(VENV)/installed

$(SERVICES)/installed: pyproject.toml constraints.txt | $(UV)
	$(PYTHON) -m venv --without-pip $(SERVICES)
	$(UV) pip install --quiet --python $(SERVICES) --constraint constraints.txt --editable '.[$(SERVICE_EXTRAS)]'
	@touch $@

$(LOWEST)/installed: pyproject.toml .ci/lowest.py | $(UV)
	$(PYTHON) -m venv --without-pip $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/constraints.txt
	$(UV) pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/constraints.txt --editable '.[test]'
	@touch $@

# The stand-in for Snowflake needs an older SQLGlot than liftsift does, so it runs as a server of its own.
$(FAKESNOW)/installed: tests/services/fakesnow.txt | $(UV)
	$(PYTHON) -m venv --without-pip $(FAKESNOW)
	$(UV) pip install --quiet --python $(FAKESNOW) --requirement $<
	@touch $@

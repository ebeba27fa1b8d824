# Every target sets up what it needs. That takes only Python 3.11 or later, with its venv module.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
# Test files run side by side in this many processes.
JOBS ?= 2
ENGINE ?= podman
IMAGE ?= krausen:$(shell sed -n 's/^appVersion: //p' charts/krausen/Chart.yaml)
PIP := -m pip --disable-pip-version-check --quiet
FLOORS := build/floors
INSTALL_FLOORS := .tools/bin/uv pip install --quiet --python $(FLOORS) --resolution lowest-direct \
	--reinstall-package krausen
SMOKE := -v -p no:cacheprovider --confcutdir tests/platforms tests/platforms/smoke.py

.PHONY: run test test-faults test-failover test-flood test-studies test-opcua test-floors test-windows test-arm test-cluster lint format bench setup schema proto crds cluster-tools manifests plot image lock clean

run: $(READY)
	$(BIN)/krausen solve yeast-fed-batch --method auto --out out/

test: $(READY)
	$(BIN)/python -m pytest --numprocesses $(JOBS) --dist loadfile $(ARGS)

# Whole batches with one lying tag each, for every kind of fault, tag and time. About 5 minutes of CPU.
test-faults: $(READY)
	$(BIN)/python -m pytest --numprocesses $(JOBS) tests/control/faults/matrix.py $(ARGS)

# Replicas under load, with the leader killed, frozen and cut off, and PostgreSQL restarted. About 4 minutes.
test-failover: $(READY)
	$(BIN)/python -m pytest -s tests/coordinator/failover.py $(ARGS)

# One tenant floods the coordinator with problems that are costly to read. About 4 minutes.
test-flood: $(READY)
	$(BIN)/python -m pytest -s tests/coordinator/flood.py $(ARGS)

# Studies under kills and cancels, and the manual's examples. About a minute.
test-studies: $(READY)
	$(BIN)/python -m pytest tests/studies/long_runs.py $(ARGS)

# The OPC UA link against node-opcua. It needs Node.js, npm and openssl.
test-opcua: $(READY) .tools/node-opcua/node_modules
	$(BIN)/python -m pytest tests/control/plant/node_opcua.py $(ARGS)

# A plain install, with each dependency at the oldest version that pyproject.toml allows. Then the same with the extras.
test-floors: .tools/bin/uv
	.tools/bin/uv venv --quiet --clear --python $(PYTHON) $(FLOORS)
	$(INSTALL_FLOORS) .
	$(FLOORS)/bin/python scripts/try_floors.py
	$(INSTALL_FLOORS) '.[opcua,pandas,sbml,serial]'
	$(FLOORS)/bin/python scripts/try_floors.py --extras

# Each kind of command once, with Python for Windows under Wine. docs/platforms.md says what these two need.
test-windows: $(READY) .tools/bin/uv
	$(BIN)/mypy --platform win32 -p krausen -p krausen_coordinator -p krausen_solver
	scripts/foreign-python windows -m pytest $(SMOKE) tests/platforms/windows.py $(ARGS)

# With Python for Linux on Arm, under QEMU. That is slow, so it takes only some of the tests.
test-arm: .tools/bin/uv
	scripts/foreign-python arm -m pytest $(SMOKE) -k 'fed-batch or wildcard or workers or plant_control or test_tune' $(ARGS)

# The chart and the image on a real cluster: on a node of its own, or with KUBECONFIG and IMAGE on yours.
test-cluster: $(READY)
	PYTHON=$(BIN)/python IMAGE=$(if $(filter file,$(origin IMAGE)),,$(IMAGE)) scripts/test-cluster $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint
	$(BIN)/buf format --diff --exit-code
	$(BIN)/python proto/generate.py --check

format: $(READY)
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

# ARGS names benchmarks and their options, as in ARGS="examples --problems yeast-batch".
bench: $(VENV)/.bench-ready
	$(BIN)/python -m benchmarks.run $(ARGS)

setup: $(READY)

# Run this after a change to problem/file/schema.py.
schema: $(READY)
	$(BIN)/python -c 'import json, pathlib; from krausen.problem.file.schema import json_schema; \
	pathlib.Path("docs/problem.schema.json").write_text(json.dumps(json_schema(), indent=2) + "\n")'

# Run this after a change to a .proto file.
proto: $(READY)
	$(BIN)/buf format --write
	$(BIN)/python proto/generate.py

# Run this after a change to a kind of job, an option, or the operator's resources or permissions.
crds: $(READY)
	$(BIN)/python -m krausen_operator.crds charts/krausen
	scripts/render-manifests

# Helm, kubectl and a control plane, from conda-forge.
cluster-tools:
	scripts/install-cluster

# Run this after a change to the chart or scripts/dashboard.py.
manifests: $(READY)
	$(BIN)/python scripts/dashboard.py charts/krausen/files/dashboard.json
	scripts/render-manifests

# Run this after a change to the report's plots.
plot: $(READY)
	$(BIN)/python scripts/readme_plot.py docs/yeast-fed-batch.svg

image:
	$(ENGINE) build --tag $(IMAGE) $(if $(BASE),--build-arg BASE=$(BASE)) .

# Run this after a change to the dependencies. Other pins stay as they are, unless ARGS=--upgrade.
lock: .tools/bin/uv
	.tools/bin/uv pip compile pyproject.toml --group dev --universal --python-version 3.11 --quiet \
		--custom-compile-command "make lock" --output-file requirements.lock $(ARGS)
	.tools/bin/uv pip compile --group bench --constraint requirements.lock --universal --python-version 3.11 --quiet \
		--custom-compile-command "make lock" --output-file benchmarks/requirements.lock $(ARGS)

clean:
	rm -rf $(VENV) .tools out build dist .*_cache

$(READY): requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Krausen needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	@$(BIN)/python $(PIP) --version >/dev/null 2>&1 || $(PYTHON) -m venv $(VENV)
	@echo "Installing the locked dependencies into $(VENV)"
	@$(BIN)/python $(PIP) install --only-binary :all: --no-deps --requirement requirements.lock
	@$(BIN)/python $(PIP) install --no-deps --no-build-isolation --editable .
	@$(BIN)/python -m compileall -q services
	@touch $@

$(VENV)/.bench-ready: $(READY) benchmarks/requirements.lock
	@$(BIN)/python $(PIP) install --only-binary :all: --no-deps --requirement benchmarks/requirements.lock
	@touch $@

.tools/node-opcua/node_modules:
	npm install --silent --ignore-scripts --prefix .tools/node-opcua node-opcua@2.182.2

.tools/bin/uv:
	$(PYTHON) -m venv .tools
	.tools/bin/python $(PIP) install uv

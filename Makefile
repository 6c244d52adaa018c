# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
UV := $(BIN)/uv
INSTALL := $(UV) pip install --quiet --python $(BIN)/python --constraints constraints.txt
COMPILED := $(shell find lib agents -name '_[a-z]*.py' -o -name '*.pxd')

.PHONY: demo test test-sdk test-faults test-outside bench fuzz lint format generate constraints
.PHONY: cluster cluster-down e2e soak

demo: .venv/.product
	$(BIN)/fleettrace run examples/demo.yaml -o traces --node node-a --node node-b

test: .venv/.test
	$(BIN)/pytest $(ARGS)

# Against Perfetto's real C++ SDK. It needs cargo and a C++ compiler.
test-sdk: .venv/.test
	$(BIN)/pytest -m sdk $(ARGS)

# Installs from the wheel and from git, and tries each kind of store.
test-outside: .venv/.test
	$(BIN)/pytest -m outside $(ARGS)

# Cut links, full disks and killed processes. It needs root and nftables.
test-faults: .venv/.test
	$(BIN)/pytest -m faults $(ARGS)

# It needs root, and PERFETTO_BIN for the stock daemons that it compares with.
# The last two use the local cluster, and remove it.
BENCHMARKS ?= sdk ftrace throughput memory node presets links latency fleet
ON_A_CLUSTER := latency fleet
bench: .venv/.test .venv/.bench .venv/.cluster
	set -e; for it in $(filter-out $(ON_A_CLUSTER),$(BENCHMARKS)); do $(BIN)/python -m benchmarks.$$it; done
ifneq ($(filter $(ON_A_CLUSTER),$(BENCHMARKS)),)
	set -e; trap '$(MAKE) cluster-down' EXIT; $(MAKE) cluster; \
		for it in $(filter $(ON_A_CLUSTER),$(BENCHMARKS)); do $(BIN)/python -m benchmarks.$$it; done
endif

FUZZ_SECONDS ?= 60
fuzz: .venv/.test .venv/.fuzz
	$(BIN)/python -m tests.fuzz frames -max_total_time=$(FUZZ_SECONDS)
	$(BIN)/python -m tests.fuzz chunks -max_total_time=$(FUZZ_SECONDS)

lint: .venv/.lint .venv/.test .venv/.cluster
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/.lint
	$(BIN)/ruff format
	$(BIN)/ruff check --fix

# The IPC messages, the CRD and the reference tables.
generate: .venv/.test
	$(BIN)/python -m tools.generate

constraints: $(UV)
	$(UV) pip compile --quiet --upgrade --universal --python-version 3.11 --no-header --no-annotate \
		pyproject.toml --group test --group lint --group cluster --group fuzz \
		--group bench --output-file constraints.txt

cluster: .venv/.cluster
	$(BIN)/python -m e2e.cluster up

cluster-down: .venv/.cluster
	$(BIN)/python -m e2e.cluster down

# Tests the cluster that E2E_IMAGE and KUBECONFIG name, or else the local one.
e2e: .venv/.test .venv/.cluster $(if $(E2E_IMAGE),,cluster)
	$(BIN)/pytest e2e $(ARGS)

soak: .venv/.test .venv/.cluster $(if $(E2E_IMAGE),,cluster)
	$(BIN)/pytest e2e -m soak -s $(ARGS)

$(UV):
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check uv

.venv/.product: pyproject.toml setup.py constraints.txt $(COMPILED) | $(UV)
	$(INSTALL) --reinstall-package fleettrace --editable .
	@touch $@

.venv/.test .venv/.lint .venv/.cluster .venv/.fuzz .venv/.bench: .venv/.%: .venv/.product
	$(INSTALL) --group $*
	@touch $@

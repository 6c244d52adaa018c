# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
UV := $(BIN)/uv
INSTALL := $(UV) pip install --quiet --compile-bytecode --python $(BIN)/python --constraints constraints.txt
COMPILED := $(shell find lib agents analysis -name '_[a-z]*.py' -o -name '*.pxd')

# The tests start hundreds of daemons, and each would otherwise compile its modules again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo dist image platforms bench fuzz sanitize lint format generate constraints
.PHONY: test test-long test-programs test-slow test-sdk test-faults test-outside test-runtimes test-python
.PHONY: test-large incidents
.PHONY: cluster cluster-down e2e e2e-slow e2e-platforms e2e-vm e2e-otel e2e-upgrade soak

demo: .venv/.product
	$(BIN)/python examples/demo.py -o traces

# The three wheels, the source distribution and the packaged chart.
HELM ?= helm
DIST ?= dist
dist: | $(UV)
	@command -v $(HELM) >/dev/null || { echo "make dist needs helm on PATH, or HELM=PATH" >&2; exit 1; }
	$(UV) build --quiet --python $(BIN)/python --out-dir $(DIST) .
	$(UV) build --quiet --python $(BIN)/python --out-dir $(DIST) --wheel packaging/plugin
	$(UV) build --quiet --python $(BIN)/python --out-dir $(DIST) --wheel packaging/sdk
	$(HELM) package helm --destination $(DIST)

# The platforms of the Linux nodes in kubectl's current context, such as linux/amd64,linux/arm64.
# Virtual nodes do not count. fleettrace_common.plan.nodes.VIRTUAL_LABELS has the same labels.
REAL_NODES := kubernetes.io/os=linux,kubernetes.io/arch,type!=virtual-kubelet,eks.amazonaws.com/compute-type!=fargate,liqo.io/type!=virtual-node
NODE_PLATFORMS = kubectl get nodes --request-timeout=10s --selector='$(REAL_NODES)' \
	--output=jsonpath='{range .items[*]}linux/{.metadata.labels.kubernetes\.io/arch}{"\n"}{end}' \
	| sort -u | paste -s -d , -
platforms:
	@$(NODE_PLATFORMS) | grep . || { echo "kubectl lists no Linux node, so name the platforms yourself" >&2; exit 1; }

# The main image and the profiler's, which gets the name that the chart expects.
# Without BUILDAH_LAYERS, buildah would keep no layers and build the main image twice.
IMAGE ?= fleettrace
TAG ?= $(shell sed -n 's/^appVersion: //p' helm/Chart.yaml)
BUILDER ?= $(shell for it in docker podman buildah; do $$it info >/dev/null 2>&1 && echo $$it && break; done)
PLATFORMS ?= $(if $(findstring --platform,$(IMAGE_FLAGS)),,$(shell { $(NODE_PLATFORMS); } 2>/dev/null))
# podman and buildah keep the images of several platforms in a manifest list, and not under a tag.
comma := ,
NAME_FLAG = $(if $(and $(findstring $(comma),$(PLATFORMS)),$(filter-out %docker,$(BUILDER))),--manifest,--tag)
BUILD = $(BUILDER) build $(PLATFORMS:%=--platform=%) $(IMAGE_FLAGS)
image: export BUILDAH_LAYERS = true
image:
	$(eval BUILDER := $(BUILDER))$(eval PLATFORMS := $(PLATFORMS))
	@test -n "$(BUILDER)" || { echo "make image needs docker with a running engine, podman or buildah" >&2; exit 1; }
	@test -n "$(PLATFORMS)$(findstring --platform,$(IMAGE_FLAGS))" || echo "No nodes were read, so this builds for this computer. To choose, set PLATFORMS." >&2
	$(if $(filter --manifest,$(NAME_FLAG)),-$(BUILDER) manifest rm $(IMAGE):$(TAG) $(IMAGE)-profiler:$(TAG) 2>/dev/null)
	$(BUILD) $(NAME_FLAG) $(IMAGE):$(TAG) .
	$(BUILD) $(NAME_FLAG) $(IMAGE)-profiler:$(TAG) --target profiler .

# The tests mostly wait, so each core takes two. WORKERS=0 runs them one by one, in one process.
WORKERS ?= $(shell echo $$((2 * $$(nproc))))
SIDE_BY_SIDE = -n $(WORKERS) --maxprocesses=16 --dist=loadgroup --no-loadscope-reorder
PYTEST = $(BIN)/pytest $(SIDE_BY_SIDE)

test: .venv/.test
	$(PYTEST) $(ARGS)

# The next five suites, in one run.
test-long: .venv/.test .venv/.lint .venv/.runtimes test-programs
	$(PYTEST) -m 'slow or sdk or runtimes or outside or faults' $(ARGS)

# The tests that each record for several seconds.
test-slow: .venv/.test
	$(PYTEST) -m slow $(ARGS)

# Against Perfetto's real C++ SDK. It needs cargo and a C++ compiler.
test-sdk: .venv/.test
	$(PYTEST) -m sdk $(ARGS)

# The Python SDK in real servers and task runners.
test-runtimes: .venv/.test .venv/.runtimes
	$(PYTEST) -m runtimes $(ARGS)

# Installs from the wheel and from git, tries each kind of store, and drives Chromium.
test-outside: .venv/.test .venv/.lint test-programs
	$(PYTEST) -m outside $(ARGS)

# Cut links, full disks and killed processes. It needs root and nftables.
test-faults: .venv/.test
	$(PYTEST) -m faults $(ARGS)

# The analysis of a thousand full nodes, and of a million calls, within a host's memory.
test-large: .venv/.test
	$(PYTEST) -m large $(ARGS)

# Builds or installs Prometheus, Azurite, the C++ SDK's app, and the cluster's programs, such as helm.
test-programs: .venv/.test
	$(BIN)/python -m tests.support.installed

# The Python SDK on another Python: by default, the newest of Debian unstable.
OTHER_PYTHON ?= build/debian/python
test-python: $(filter build/debian/python,$(OTHER_PYTHON)) | $(UV)
	$(UV) venv --quiet --clear --no-python-downloads --python $(OTHER_PYTHON) build/python
	$(UV) pip install --quiet --python build/python/bin/python --group test --group runtimes .
	build/python/bin/pytest $(SIDE_BY_SIDE) tests/sdk -m 'not sdk' $(ARGS)

build/debian/python: | $(UV)
	$(INSTALL) patchelf
	PATH="$(CURDIR)/$(BIN):$$PATH" tools/debian_python.sh $(@D)

# It needs root, and PERFETTO_BIN for the stock daemons that it compares with.
# The last three use the local cluster, and remove it.
BENCHMARKS ?= startup sdk ftrace session throughput memory node large_node crowded presets links analysis tables calls history spans profiles latency fleet
ON_A_CLUSTER := profiles latency fleet
bench: .venv/.test .venv/.cluster
	set -e; for it in $(filter-out $(ON_A_CLUSTER),$(BENCHMARKS)); do $(BIN)/python -m benchmarks.$$it; done
ifneq ($(filter $(ON_A_CLUSTER),$(BENCHMARKS)),)
	set -e; trap '$(MAKE) cluster-down' EXIT; $(MAKE) cluster; \
		for it in $(filter $(ON_A_CLUSTER),$(BENCHMARKS)); do $(BIN)/python -m benchmarks.$$it; done
endif

FUZZ_SECONDS ?= 60
fuzz: .venv/.test .venv/.fuzz
	$(BIN)/python -m tests.fuzz all -max_total_time=$(FUZZ_SECONDS)

# Builds the compiled modules with ASan and UBSan, and runs their tests and the fuzzers.
sanitize: .venv/.test .venv/.fuzz
	$(BIN)/python -m tools.sanitize $(ARGS)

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
		--group runtimes --output-file constraints.txt

cluster: .venv/.cluster
	$(BIN)/python -m e2e.cluster up

cluster-down: .venv/.cluster
	$(BIN)/python -m e2e.cluster down

# Tests the cluster that E2E_IMAGE and KUBECONFIG name, or else the local one.
e2e: .venv/.test .venv/.cluster $(if $(E2E_IMAGE),,cluster)
	$(BIN)/pytest e2e $(ARGS)

# The tests that harm nodes, or mostly wait.
e2e-slow: .venv/.test .venv/.cluster $(if $(E2E_IMAGE),,cluster)
	$(BIN)/pytest e2e -m slow $(ARGS)

# Imitates proxies, firewalls, quotas, meshes and OpenShift on the local cluster.
e2e-platforms: .venv/.test cluster
	$(BIN)/pytest e2e -m platforms $(ARGS)

# Adds a node in QEMU to the local cluster, with its own kernel, cgroup v2 and AppArmor.
e2e-vm: .venv/.test cluster
	$(BIN)/pytest e2e -m vm $(ARGS)

# Real services behind a Collector, and the profiler on the node in QEMU. It needs Java, Maven and npm.
e2e-otel: .venv/.test cluster
	cd agents/profiler/ebpf && test -z "$$(gofmt -l .)" && CGO_ENABLED=0 go test -trimpath ./...
	$(BIN)/pytest e2e -m otel $(ARGS)

# Upgrades from each release, while sessions record.
e2e-upgrade: .venv/.test cluster
	$(BIN)/pytest e2e -m upgrade $(ARGS)

# Causes incidents in real servers, and scores the first finding of each. ARGS picks some by name.
incidents: .venv/.test cluster
	$(BIN)/python -m e2e.incidents $(ARGS)

soak: .venv/.test .venv/.cluster $(if $(E2E_IMAGE),,cluster)
	$(BIN)/pytest e2e -m soak -s $(ARGS)

$(UV):
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check uv

.venv/.product: pyproject.toml setup.py constraints.txt $(COMPILED) | $(UV)
	$(INSTALL) --reinstall-package fleettrace --editable .
	@touch $@

.venv/.test .venv/.lint .venv/.cluster .venv/.fuzz .venv/.runtimes: .venv/.%: .venv/.product
	$(INSTALL) --group $*
	@touch $@

PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
STUBS_TO ?= .
RELEASED := proto/released.binpb
DEMO := --beta 1 --sigma-e 0.5 --goal temperature --seed 1
NODE_MODULES := examples/node/node_modules/.installed

.PHONY: demo test lint site docs stubs dashboards released-contract benchmarks clean

demo: .venv/.base
	@echo "A healthy sampler:"
	$(BIN)/gibbs-sample simulate --model xxz --lattice chain --qubits 4 $(DEMO)
	@echo; echo "The same chain, coupled through Z alone, which is stuck:"
	$(BIN)/gibbs-sample simulate --model xxz --lattice chain --qubits 4 --couplings examples/z-only.txt $(DEMO); test $$? = 3

# The workers fill the cores, so BLAS's and Aer's threads would only spin. The project's own threads are still tried.
test: export OMP_NUM_THREADS = 1
test: export NUMBA_NUM_THREADS = 2
test: .venv/.test $(if $(shell command -v npm),$(NODE_MODULES))
	$(BIN)/pytest --numprocesses 3 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint
	$(BIN)/buf format --diff --exit-code
	$(BIN)/buf breaking --against $(RELEASED)
	$(BIN)/hadolint deploy/Dockerfile
	$(BIN)/check-jsonschema --builtin-schema vendor.compose-spec deploy/compose.yaml
	$(BIN)/check-jsonschema --builtin-schema vendor.citation-file-format CITATION.cff
	$(BIN)/kubernetes-validate --strict deploy/kubernetes/*.yaml
	@fresh=$$(mktemp -d) && trap 'rm -r "$$fresh"' EXIT && $(MAKE) --silent stubs STUBS_TO="$$fresh" && \
	  diff -r -x __init__.py -x __pycache__ "$$fresh/monitor_service/v1" monitor_service/v1 && \
	  echo "The stubs are current." || { echo "The stubs are out of date: run 'make stubs'."; exit 1; }

site: .venv/.dev
	$(BIN)/sphinx-build --fail-on-warning --quiet --fresh-env docs build/site

docs: .venv/.test
	$(BIN)/python -m docs.generate

stubs: .venv/.dev
	$(BIN)/python -m grpc_tools.protoc -Iproto --python_out=$(STUBS_TO) --pyi_out=$(STUBS_TO) \
	  --grpc_python_out=$(STUBS_TO) proto/monitor_service/v1/monitor.proto

dashboards: .venv/.test
	$(BIN)/python -m deploy.grafana.generate

# Only at a release: from then on, `make lint` and the tests refuse what would break that release's users.
released-contract: .venv/.dev
	$(BIN)/buf build --exclude-source-info --output $(RELEASED)
	$(BIN)/python -m tests.release.surface

benchmarks: .venv/.benchmarks
	for name in verdict_time checkpoint longest_step overhead ingest beside_release goal_ingest growth reading load fairness small_pushes month page trajectories bath_engines bath_curves bath_sizes layouts sweeps; do $(BIN)/python -m benchmarks.$$name || exit; done

clean:
	rm -rf .venv build dist examples/node/node_modules

# Without these packages the Node tests skip and say so, and the others can still run.
$(NODE_MODULES): examples/node/package.json
	-cd examples/node && npm install --no-audit --no-fund --ignore-scripts && touch $(CURDIR)/$@

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

# Most of what these packages hold is never imported, so it is not compiled. The other two extras include `test`.
.venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	@touch $@ $(if $(filter dev benchmarks,$*),.venv/.test)

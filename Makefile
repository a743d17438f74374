CACHE := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/datakit-operator
VENV := $(CACHE)/venv/bin
NODE := testbed/linters/node_modules/.bin
SCRIPTS := crates/cli/src/ui/page/*.js tests/plugins/javascript/*.js
# Cluster tests mostly wait, so there are more workers than cores.
WORKERS ?= 5
PYTEST := $(VENV)/pytest --numprocesses=$(WORKERS) --dist=loadgroup --durations=10
TARGET := $(or $(CARGO_TARGET_DIR),target)
# The oldest, the last without fileKeyRef, and the newest.
VERSIONS ?= 1.29 1.34 1.37
# cargo's profile for the image that the tests run.
PROFILE ?= dev
MODEL_SEEDS ?= 400
CLUSTER_TESTS := tests/compat tests/cluster tests/cli/test_apply.py tests/cli/test_operate.py tests/cli/test_discover.py
export DK_PROFILE = $(PROFILE)

.PHONY: help demo image compat bench soak test unit lint crds generated setup build
.PHONY: compat-install compat-upgrade compat-postgres compat-mysql compat-spark compat-kubernetes soak-model soak-slow soak-data
.NOTPARALLEL:

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile

demo: ## Run the examples on a throwaway cluster
	testbed/setup debian venv dbt kubernetes helm gofakes3 & python3 -m image --profile dev --without-kafka-tls; built=$$?; wait $$! && exit $$built
	DK_BIN_DIR=$$(python3 -c 'import image.contents as c; print(c.programs_directory("dev"))') $(VENV)/python -m testbed demo

test: export DK_SEEDS = 2000
test: ## Run the linters and every test
	{ testbed/setup && testbed/setup seaweedfs azurite duckdb-delta kafka apicurio debezium flux mysql-8.4; } & $(MAKE) unit; passed=$$?; wait $$! && exit $$passed
	$(MAKE) lint build
	$(PYTEST) --timeout=600

compat: compat-install compat-upgrade compat-postgres compat-mysql compat-spark compat-kubernetes ## Run the six parts below

compat-install: setup build ## Run the programs that cargo install gives, from a path and from git
	$(VENV)/pytest tests/versions/test_install.py

compat-upgrade: setup ## Go on from the cursors, slots, offsets and files of the last release, with no cluster
	testbed/setup kafka
	$(VENV)/python -m testbed.release last
	$(MAKE) build
	$(PYTEST) tests/versions/test_upgrade.py

compat-postgres: setup build ## Run PostgreSQL 13 and 18 as sources and destinations
	testbed/setup seaweedfs postgres-13 postgres-18
	$(PYTEST) --soak tests/versions/test_postgres_*.py
	for version in 13 18; do DK_POSTGRES=$$version $(PYTEST) tests/model -k 'not mysql' || exit; done

compat-mysql: setup build ## Run MySQL 8.0 and 9, and MariaDB, as sources
	testbed/setup seaweedfs mysql-8.0 mysql-9 mysql-mariadb
	for version in 8.0 9 mariadb; do DK_MYSQL=$$version DK_MODEL_SEEDS=20 $(PYTEST) --soak tests/data tests/model -k mysql || exit; done

compat-spark: setup build ## Have Spark read and change our Parquet, Delta and Iceberg, and write some for us
	testbed/setup spark seaweedfs
	$(VENV)/pytest tests/versions/test_spark*.py

compat-kubernetes: setup ## Run the cluster tests, and an upgrade from each past release, on each of VERSIONS
	for version in 1.34 $(VERSIONS); do DK_KUBERNETES=$$version testbed/setup kubernetes || exit; done
	testbed/setup kafka
	$(VENV)/python -m testbed.release
	$(MAKE) build
	for version in $(VERSIONS); do DK_KUBERNETES=$$version $(PYTEST) --compat --soak $(CLUSTER_TESTS) || exit; done

image: ## Write the image to target/image.tar; ARCHITECTURES may name amd64 and arm64
	python3 -m image --archive $(TARGET)/image.tar $(if $(ARCHITECTURES),--architectures $(ARCHITECTURES))

bench: export DK_KUBERNETES = 1.37
bench: setup ## Measure the release binaries beside their peers; PARTS picks some of data, large, lakes, choosing, changes, mysql, kafka, verify, burst, scale, fleet, runner and lint
	testbed/setup seaweedfs peers mysql-8.4 debezium kafka apicurio
	cargo build --locked --release
	DK_BIN_DIR=$(TARGET)/release $(VENV)/python -m bench $(PARTS)

soak: soak-model soak-slow soak-data ## Run the three parts below

soak-model: setup build ## Run the model test with MODEL_SEEDS seeds
	testbed/setup seaweedfs mysql-8.4
	DK_MODEL_SEEDS=$(MODEL_SEEDS) $(PYTEST) --soak tests/model

soak-slow: setup build ## Run the tests that are marked soak
	testbed/setup seaweedfs azurite duckdb-delta kafka mysql-8.4
	$(PYTEST) --soak -m soak --ignore=tests/model

soak-data: setup build ## Run the tests of the built-in connectors with many seeds, a million checked rows, and a fault at every point
	testbed/setup seaweedfs azurite duckdb-delta kafka mysql-8.4
	DK_DATA_SEEDS=20 DK_FAULT_STRIDE=1 DK_CHECKED_ROWS=1000000 $(VENV)/pytest --soak --numprocesses=$(WORKERS) \
	  $(addprefix tests/data/test_,types.py faults.py checks.py delta.py postgres_ownership.py replication_backlog.py replication_faults.py kafka_faults.py)

unit: ## Run the Rust tests, which need no cluster
	cargo test --locked --workspace

lint: setup ## Run the linters
	shellcheck .ci/run testbed/setup testbed/sandbox integrations/generate integrations/krew/manifest
	$(VENV)/ruff check
	$(VENV)/ruff format --check
	$(VENV)/mypy
	$(NODE)/prettier --print-width 120 --check $(SCRIPTS)
	$(NODE)/eslint --config testbed/linters/eslint.config.js $(SCRIPTS)
	$(NODE)/tsc --project testbed/linters
	test -z "$$(gofmt -l bench examples testbed/tools)"
	CGO_ENABLED=0 go -C testbed/tools/gitops vet -trimpath -gcflags "all=-N -l -dwarf=false" ./...
	CGO_ENABLED=0 go -C bench/client vet -trimpath ./...
	CGO_ENABLED=0 go -C examples/lake-inventory vet -trimpath ./...
	KUBECONFIG=/dev/null $(CACHE)/bin/helm lint --strict charts/datakit-operator
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings

crds: ## Write crds/, and the chart's copy, from the Rust types
	cargo run --bin datakit-operator -- crds --out crds
	cp crds/*.yaml charts/datakit-operator/files/crds/

generated: setup build ## Write integrations/install.yaml and schemas/ from the chart and the types
	PATH="$(abspath $(TARGET))/debug:$(CACHE)/bin:$$PATH" integrations/generate

setup: ## Install and build the tools that the tests and the demo need
	testbed/setup

build: ## Build the image's programs, the three binaries, and the driver of the conformance suite
	python3 -m image --profile $(PROFILE)
	cargo build --locked --bins --examples

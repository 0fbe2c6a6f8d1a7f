INSTALL := integration-tests/stack/install.sh
EXTENSIONS := integration-tests/stack/extensions.sh
GO_MODULES := clients/go examples/forge integration-tests/tests/clients/go integration-tests/tests/deploy/go
# The commit of the last release.
RELEASE := 5d9dfa6
TARGET := $(or $(CARGO_TARGET_DIR),target)
CARGO_TEST := cargo test --locked --workspace $(if $(filter containers,$(FENCELINE_TEST_BACKEND)),--features containers)
export PATH := $(PATH):$(CURDIR)/.stack/venv/bin
# Helm and the stock clients take minutes less to compile unoptimised.
test test-build lint compat cluster databases frameworks sweep statements: export GOFLAGS += '-gcflags=all=-N -l -dwarf=false'
# So does librdkafka, the largest part of a first build.
demo test test-build test-quick lint compat cluster databases frameworks applications sweep statements up: export CFLAGS ?= -O0 -g0

.PHONY: demo test test-build test-quick compat cluster databases frameworks applications lint up bench dist sweep statements simulate chaos chaos-order soak hammer fuzz

# The whole story on an embedded broker.
demo:
	@$(INSTALL) build
	cargo run --locked -- demo

# Every test. They mostly wait, so more run at once than there may be cores.
test: test-build
	$(CARGO_TEST) -- --test-threads 4

test-build:
	@$(INSTALL) build
	@{ $(INSTALL) test && $(EXTENSIONS) debug; } & { deploy/packaging/static.sh .stack/bin/fenceline-static && $(CARGO_TEST) --no-run; }; built=$$?; wait $$! && exit $$built

# The tests that need no server.
test-quick:
	@$(INSTALL) build
	cargo test --locked --workspace --lib --bins --test embedded

# The last release, built from git history, beside today's code.
compat: test-build
	integration-tests/stack/release.sh $(RELEASE)
	FENCELINE_RELEASE=$(CURDIR)/.stack/releases/$(RELEASE) $(CARGO_TEST) --test compat -- --test-threads 3

# The chart on a real Kubernetes API server, real Gitea replicas behind the preset, and a current Git. It needs micromamba.
cluster: test-build
	@$(INSTALL) cluster
	$(CARGO_TEST) --test cluster

# The guide, `init`, the profile and the tier on newer servers than Debian's. It needs micromamba.
databases: test-build
	@$(INSTALL) servers postgresql-18 mysql-8.4 mysql-9 valkey-9
	FENCELINE_TEST_SERVERS='postgresql-18 mysql-8.4 valkey-9' $(CARGO_TEST) --test stack -- --test-threads 4 init:: profile:: mariadb:: tier::
	FENCELINE_TEST_SERVERS='postgresql-18 mysql-9' $(CARGO_TEST) --test stack -- --test-threads 4 mysql mariadb untouched profile::types
	FENCELINE_TEST_SERVERS='postgresql-18 mysql-8.4' $(CARGO_TEST) --test sql

# The Python client's tests, and Django's own, on Django 6. It needs micromamba.
frameworks: test-build
	@$(INSTALL) frameworks
	FENCELINE_TEST_PYTHON=$(CURDIR)/.stack/django-6 $(CARGO_TEST) --test frameworks --test stack -- --test-threads 4 django:: django_queries::

# Unmodified django-oscar and Redmine on two pods, with every hit checked. FENCELINE_APPLICATION=oscar runs one.
applications:
	@$(INSTALL) applications
	$(EXTENSIONS) debug
	$(CARGO_TEST) --test applications -- --nocapture

lint:
	@$(INSTALL) lint
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --all-features -- -D warnings
	$(EXTENSIONS) lint
	shellcheck .ci/run integration-tests/stack/*.sh integration-tests/fuzz/*.sh deploy/packaging/*.sh
	ruff check --no-cache clients examples integration-tests
	mypy --strict --cache-dir /dev/null integration-tests/simulation clients/python/src clients/python-map/fenceline_map.pyi
	rubocop --cache false --format quiet clients integration-tests
	for module in $(GO_MODULES); do (cd $$module && test -z "$$(gofmt -l .)" && go vet ./...) || exit 1; done

# The example of compose/ as plain processes, until Ctrl-C.
up:
	@$(INSTALL) stack
	cargo build --locked --workspace --bins --examples
	$(TARGET)/debug/examples/up $(TARGET)/debug/fenceline

# All benchmarks, or one with BENCH=name. Two of them have the last release for a peer.
bench:
	@$(INSTALL) bench
	$(if $(filter applications,$(or $(BENCH),applications)),@$(INSTALL) applications)
	$(EXTENSIONS) release
	$(if $(filter coverage loads,$(or $(BENCH),loads)),integration-tests/stack/release.sh $(RELEASE) optimised)
	FENCELINE_RELEASE=$(CURDIR)/.stack/releases/$(RELEASE)-optimised cargo bench --locked --bench '$(or $(BENCH),*)'

# The release archive, in dist/, with the usual binary and a static one.
dist:
	@$(INSTALL) build
	deploy/packaging/static.sh $(TARGET)/release/fenceline-static --release
	cargo build --locked --release
	@deploy/packaging/dist.sh $(TARGET)/release/fenceline dist $(TARGET)/release/fenceline-static

# The long forms of the profile's tests: key types, changes under load, and five quiet minutes, also after `init`. And its schemas.
sweep: test-build
	FENCELINE_SWEEP=1 $(CARGO_TEST) --test stack -- --nocapture --test-threads 3 profile::types profile::changes profile::life init::untouched init::sweep

# The long simulation, and then the bugs that it must catch.
simulate:
	@$(INSTALL) build
	cargo run --locked --release --package fenceline-simulation
	python3 integration-tests/simulation/plant.py

# 100,000 random statements and writes on each database, and then the bugs that they must catch in the analysis.
statements: test-build
	FENCELINE_SWEEP=1 $(CARGO_TEST) --test sql -- --nocapture
	python3 integration-tests/simulation/plant_analysis.py

# The fault campaign, twenty minutes of load, and a hundred million checked reads from shared memory.
chaos soak hammer:
	@$(INSTALL) bench
	cargo build --locked --release --workspace --bins --examples
	$(TARGET)/release/examples/$@ $(TARGET)/release/fenceline

# The campaign with proof = "order": the faults of its topic, of Connect and of the slot, and two of its own.
chaos-order:
	@$(INSTALL) bench
	cargo build --locked --release --workspace --bins --examples
	FENCELINE_CHAOS_PROOF=order $(TARGET)/release/examples/chaos $(TARGET)/release/fenceline \
		'partition needs' 'kill Connect' 'slot' 'that proves'

# Five minutes for each target.
fuzz:
	@$(INSTALL) build
	integration-tests/fuzz/run.sh 300
	go test -C clients/go -run '^$$' -fuzz Reader -fuzztime 300s

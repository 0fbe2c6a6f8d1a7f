INSTALL := integration-tests/stack/install.sh
GO_MODULES := clients/go examples/forge integration-tests/tests/clients/go integration-tests/tests/deploy/go
export PATH := $(PATH):$(CURDIR)/.stack/venv/bin

.PHONY: demo test test-quick lint up bench dist

# The whole story on an embedded broker.
demo:
	@$(INSTALL) build
	cargo run --locked -- demo

# Every test. They mostly wait, so more run at once than there may be cores.
test:
	@$(INSTALL) test
	cargo test --locked --workspace $(if $(filter containers,$(FENCELINE_TEST_BACKEND)),--features containers) -- --test-threads 4

# The tests that need no server.
test-quick:
	@$(INSTALL) build
	cargo test --locked --workspace --lib --test embedded

lint:
	@$(INSTALL) lint
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --all-features -- -D warnings
	shellcheck .ci/run $(INSTALL) scripts/*.sh
	ruff check --no-cache integration-tests
	for module in $(GO_MODULES); do (cd $$module && test -z "$$(gofmt -l .)" && go vet ./...) || exit 1; done

# The example of compose/ as plain processes, until Ctrl-C.
up:
	@$(INSTALL) stack
	cargo build --locked --workspace --bins --examples
	$(or $(CARGO_TARGET_DIR),target)/debug/examples/up $(or $(CARGO_TARGET_DIR),target)/debug/fenceline

# All benchmarks, or one with BENCH=name.
bench:
	@$(INSTALL) bench
	cargo bench --locked --bench '$(or $(BENCH),*)'

# The release archive, in dist/.
dist:
	@$(INSTALL) build
	cargo build --locked --release
	@scripts/dist.sh $(or $(CARGO_TARGET_DIR),target)/release/fenceline dist

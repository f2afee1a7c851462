VENV := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/berthgate/venv
TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
PYTEST := BERTHGATE_BIN="$(TARGET)/debug/berthgate" PYTHONDONTWRITEBYTECODE=1 pytest -p no:cacheprovider

# Debian puts nginx, haproxy and dnsmasq in /usr/sbin, which only root has on PATH.
export PATH := $(PATH):/usr/sbin:$(or $(CARGO_HOME),$(HOME)/.cargo)/bin
test test-py differential lint: export PATH := $(VENV)/bin:$(PATH)

.PHONY: help demo test test-py differential lint bench bench-docs fuzz

help:
	@echo 'make demo      serve sample services through berthgate, with no AWS account'
	@echo 'make test      run the linters and every test'
	@echo 'make test-py   run only the tests in tests/py; ARGS go to pytest'
	@echo 'make differential  compare imports with nginx on 2,000 generated configurations; ARGS are FIRST_SEED COUNT'
	@echo 'make lint      run only the linters'
	@echo 'make bench     compare with nginx and HAProxy; ARGS=--help lists the options'
	@echo 'make bench-docs  write the tables of docs/performance.md from docs/performance.json'
	@echo 'make fuzz      fuzz each parser for ten minutes; ARGS names targets, and FUZZ_SECONDS sets the time'

demo:
	@.ci/setup demo
	cargo run --locked -- demo $(ARGS)

# The tests mostly wait, so more of them run at once than there are cores.
test: lint
	cargo test --locked -- --include-ignored --test-threads 8 $(ARGS)
	$(PYTEST) tests/py

test-py:
	@.ci/setup test "$(VENV)"
	cargo build --locked
	$(PYTEST) tests/py $(ARGS)

differential:
	@.ci/setup test "$(VENV)"
	cargo build --locked
	PYTHONPATH=tests/py python -B -m differential --berthgate "$(TARGET)/debug/berthgate" $(ARGS)

lint:
	@.ci/setup test "$(VENV)"
	cargo fmt --check
	.ci/lint-scripts
	cargo clippy --locked --all-targets -- -D warnings
	cargo clippy --locked --no-default-features --bins -- -D warnings

bench:
	@.ci/setup bench "$(VENV)-bench"
	"$(VENV)-bench/bin/python" -B -m benches $(ARGS)

bench-docs:
	@.ci/setup bench "$(VENV)-bench"
	"$(VENV)-bench/bin/python" -B -m benches.update_docs

fuzz:
	@.ci/setup fuzz
	fuzz/run $(ARGS)

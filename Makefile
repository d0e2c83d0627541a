.PHONY: demo test lint

# `make lint` builds each of these alone.
FEATURES = device file media http cache system-controls voice net agent relay tls nats neural

demo:
	@scripts/install-packages build
	cargo run --locked --release -- demo

# Few threads, since many tests run real devices and servers in real time. Chromium needs both cores, so it
# waits for the lock that CI holds while it lints.
test:
	@scripts/install-packages test
	cargo test --locked --tests --no-fail-fast -- --test-threads=3
	flock Makefile npm test
	cargo test --locked --doc

# With an example, rustdoc sees the dependencies that clippy has checked already.
lint:
	@scripts/install-packages lint
	shellcheck .ci/* scripts/*
	npm run --silent lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy benches examples
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --locked --no-deps --lib --example record
	for feature in "" $(FEATURES); do \
		cargo clippy --locked --no-default-features --features "$$feature" -- -D warnings || exit; \
	done

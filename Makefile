# The tests mostly wait, so more of them run at once than there are cores.
THREADS ?= 8
DURATION ?= 600
SEED ?= 1

.PHONY: build test demo playground assets generate soak bench static

build:
	cargo build --release --locked

test: assets
	@tools/assets.sh helm >/dev/null && tools/assets.sh debian >/dev/null
	cargo test --workspace --locked -- --test-threads=$(THREADS)

# Prints the folder of etcd, kube-apiserver, kube-controller-manager and kubectl, building them if need be.
assets:
	@tools/assets.sh

demo playground:
	@tools/assets.sh >/dev/null
	@echo "Building sad (a few minutes, the first time)..." >&2
	@cargo build --workspace --locked --bins --examples
	@target/debug/examples/demo target/debug/sad $(if $(filter playground,$@),--stay)

# Rewrites crds/ and the generated parts of deploy/.
generate:
	SAD_GENERATE=1 cargo test --workspace --lib the_checked_in_manifests_are_current

soak: build assets
	@tools/assets.sh debian >/dev/null
	cargo build --workspace --locked --examples
	target/debug/examples/soak target/release/sad $(DURATION) $(SEED)

bench: assets
	cargo bench --locked --bench speed -- $(ONLY)

# The binary that the image holds: statically linked, and needing no file but itself.
static:
	tools/static.sh

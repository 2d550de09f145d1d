#!/usr/bin/env bash
# Builds the statically linked binary that the image holds, and prints its path.
set -euo pipefail
cd "$(dirname "$0")/.."
target="$(uname -m)-unknown-linux-musl"
command -v musl-gcc >/dev/null || { echo "musl-gcc is needed: install musl-tools." >&2; exit 1; }
rustup target add "$target" >&2
cargo build --release --locked --target "$target" >&2
echo "$PWD/target/$target/release/sad"

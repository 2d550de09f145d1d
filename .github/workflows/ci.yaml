name: ci
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  ci:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
    - uses: actions/checkout@v4
    - uses: actions/setup-go@v5
      with:
        go-version-file: tools/go.mod
        cache: false
    - uses: actions/cache@v4
      with:
        path: ~/.cache/sad
        key: assets-${{ hashFiles('tools/**') }}
    - run: rustup toolchain install 1.95.0 --profile minimal && rustup default 1.95.0
    - run: .ci/run

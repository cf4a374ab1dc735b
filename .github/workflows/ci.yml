name: CI

on:
  push:
    branches: [main]
  pull_request:
  # Advisories appear without any change here.
  schedule:
    - cron: "17 5 * * 1"

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.event_name }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  test:
    if: github.event_name != 'schedule'
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    # As root on Debian, .ci/run installs what the tests need. One of them makes network namespaces.
    container:
      image: rust:1.95-bookworm
      options: --init --privileged
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-node@v6
        with:
          node-version: 20
      # Debian's Go is too old to build geth.
      - uses: actions/setup-go@v6
        with:
          go-version: "1.26"
          cache: false
      - uses: actions/cache@v5
        with:
          path: |
            ~/.cache/parp
            /usr/local/cargo/registry
          key: rust-1.95-${{ hashFiles('Cargo.lock', 'fuzz/Cargo.lock', 'scripts/geth') }}
          restore-keys: rust-1.95-
      - run: .ci/run

  deploy-files-and-advisories:
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      # promtool comes from the distribution's packages.
      - run: sudo apt-get update -qq
      - run: scripts/lint-deploy --online

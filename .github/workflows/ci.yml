name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 3 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  check:
    name: ${{ matrix.parts }}
    runs-on: ubuntu-latest
    container: # .ci/run installs Debian's packages
      image: golang:1.26-bookworm
      options: --init --shm-size 2g
    timeout-minutes: 35
    strategy:
      fail-fast: false
      matrix:
        parts: [quick, lint, install js test race modules, install interop]
    env:
      GOTOOLCHAIN: auto
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the tests build earlier releases
      - uses: actions/setup-node@v4
        with:
          node-version: 22
      - run: git config --global --add safe.directory "*"
      - run: .ci/run ${{ matrix.parts }}

  long:
    name: ${{ matrix.parts }}
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    container:
      image: golang:1.26-bookworm
      options: --init
    timeout-minutes: 150
    strategy:
      fail-fast: false
      matrix:
        parts: [simulation, mutants, fuzz, install newest]
    env:
      GOTOOLCHAIN: auto
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-node@v4
        with:
          node-version: 22
      - run: git config --global --add safe.directory "*"
      - run: .ci/run ${{ matrix.parts }}

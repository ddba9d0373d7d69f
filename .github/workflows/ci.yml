name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # The number of commits picks the turn of the long tests.
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.12
            3.11
      - uses: actions/cache@v4
        with:
          path: ~/.cache/jaxtau-tests
          key: compiled-${{ github.sha }}
          restore-keys: compiled-
      - run: .ci/run

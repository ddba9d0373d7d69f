name: Weekly

on:
  schedule:
    - cron: "17 3 * * 0"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  # Nothing compiled is restored, so these also show that a fresh machine passes.
  ci:
    strategy:
      fail-fast: false
      matrix:
        choice: [all, lowest]
    runs-on: ubuntu-latest
    timeout-minutes: 300
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.12
            3.11
      - run: .ci/run ${{ matrix.choice }}

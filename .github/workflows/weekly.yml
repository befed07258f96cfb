# The whole suite on fresh dependencies. Here a deprecation is an error, as it is not in `make test`.
name: Weekly

on:
  schedule:
    - cron: "17 3 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  everything:
    runs-on: ubuntu-latest
    timeout-minutes: 330
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: |
            3.11
            3.13
      - run: make test-all PYTHON=python3.11 NEWEST_PYTHON=python3.13

name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # On Linux, PyPI's torch brings gigabytes of CUDA.
      - if: runner.os == 'Linux'
        run: python -m pip install torch==2.13.0 --index-url https://download.pytorch.org/whl/cpu
      - run: python -m pip install torch==2.13.0 --editable ".[dev]"
      - run: ruff check .
      - run: ruff format --check .
      - run: mypy --platform linux
      - run: python -m pytest -q -n auto --maxprocesses 8 --dist worksteal -m "not exhaustive"

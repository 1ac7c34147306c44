name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

# Each test step clears CI: when it is set, tests fail for want of ../shared, which is not in the repository.
jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: mamba-org/setup-micromamba@v2
      - run: CI= bash .ci/run

  tests:
    name: ${{ matrix.os }}, Python ${{ matrix.python }}, ${{ matrix.qt }}, ${{ matrix.versions }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: macos-latest, python: "3.13", qt: pyqt6, versions: highest }
          - { os: windows-latest, python: "3.13", qt: pyqt6, versions: highest }
          - { os: ubuntu-latest, python: "3.13", qt: pyqt6, versions: highest }
          - { os: ubuntu-latest, python: "3.13", qt: pyside6, versions: highest }
          - { os: ubuntu-latest, python: "3.11", qt: pyqt6, versions: lowest-direct }
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - uses: pyvista/setup-headless-display-action@v3
        with:
          qt: true
          pyvista: false
      - run: python -m pip install uv
      - run: uv pip install --system --resolution ${{ matrix.versions }} -e ".[test]" "napari[${{ matrix.qt }}]"
      - run: CI= python -m pytest -n 2 --dist loadgroup

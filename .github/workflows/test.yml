name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  wheel:
    name: DOLFINx from the wheel
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version-file: .python-version
      - run: bash .ci/run
      - run: make test-install

  official-image:
    name: DOLFINx from the official image
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    container:
      image: dolfinx/dolfinx:v0.11.0
      options: --shm-size=512m
    env:
      OMPI_ALLOW_RUN_AS_ROOT: 1
      OMPI_ALLOW_RUN_AS_ROOT_CONFIRM: 1
    steps:
      - uses: actions/checkout@v4
      - run: python3 -m pip install matplotlib pytest pytest-timeout vtk
      - run: bash .ci/test-system

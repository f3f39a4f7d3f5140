# Build and test the wheels and the sdist. They are kept as artifacts of the run, and not published.
name: Wheels

on:
  pull_request:
    paths: [.github/**, MANIFEST.in, pyproject.toml, setup.py, "**.c", "**.h", "**.pxd", "**.pyx"]
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: wheels-${{ github.ref }}
  cancel-in-progress: true

jobs:
  wheels:
    name: ${{ matrix.build }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 120
    strategy:
      fail-fast: false
      # Every runner is native, so every wheel can be tested.
      matrix:
        include:
          - { build: manylinux_x86_64, os: ubuntu-24.04 }
          - { build: musllinux_x86_64, os: ubuntu-24.04 }
          - { build: manylinux_aarch64, os: ubuntu-24.04-arm }
          - { build: musllinux_aarch64, os: ubuntu-24.04-arm }
          - { build: macosx_x86_64, os: macos-15-intel }
          - { build: macosx_arm64, os: macos-15 }
          - { build: win_amd64, os: windows-latest }
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python -m pip install cibuildwheel==4.4.0
      - run: python -m cibuildwheel --output-dir wheelhouse
        env:
          CIBW_BUILD: "*-${{ matrix.build }}"
      - uses: actions/upload-artifact@v6
        with:
          name: wheels-${{ matrix.build }}
          path: wheelhouse/*.whl
          if-no-files-found: error

  sdist:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: sudo apt-get update && sudo apt-get install --yes qemu-user
      - run: sh scripts/check-package builds
      - run: sh scripts/check-package wheel
      - run: sh scripts/check-package lowest -n auto
      - run: sh scripts/check-package git
      - run: sh scripts/check-package cross
      - uses: actions/upload-artifact@v6
        with:
          name: sdist
          path: build/check/dist/*.tar.gz
          if-no-files-found: error

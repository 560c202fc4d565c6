name: CI

on:
  push:
    branches: [main]
    tags: ['v*']
  pull_request:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  check:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with: { node-version: 20 }
      - uses: dtolnay/rust-toolchain@stable
      - run: .ci/run

  # Every binary is built and tested on a machine of its own kind.
  binary:
    name: ${{ matrix.target }}
    runs-on: ${{ matrix.os }}
    strategy:
      fail-fast: false
      matrix:
        # A glibc binary needs the glibc that it was linked with, hence the older Ubuntu. `--use-napi-cross`
        # would go further back, but its GCC rejects a flag that the build of mimalloc passes.
        include:
          - { target: x86_64-unknown-linux-gnu, os: ubuntu-22.04 }
          - { target: aarch64-unknown-linux-gnu, os: ubuntu-22.04-arm }
          - { target: x86_64-unknown-linux-musl, os: ubuntu-24.04, alpine: true }
          - { target: aarch64-unknown-linux-musl, os: ubuntu-24.04-arm, alpine: true }
          - { target: x86_64-apple-darwin, os: macos-15-intel }
          - { target: aarch64-apple-darwin, os: macos-15 }
          - { target: x86_64-pc-windows-msvc, os: windows-2025 }
          - { target: aarch64-pc-windows-msvc, os: windows-11-arm }
    steps:
      - uses: actions/checkout@v4
      - if: ${{ !matrix.alpine }}
        uses: actions/setup-node@v4
        with: { node-version: 22 }
      - if: ${{ !matrix.alpine }}
        uses: dtolnay/rust-toolchain@stable
      - if: ${{ !matrix.alpine }}
        run: sh .github/binary.sh ${{ matrix.target }}
      - if: ${{ matrix.alpine }}
        run: |
          docker run --rm --volume "$PWD:/cairnkv" --workdir /cairnkv node:22-alpine sh -ec '
            apk add build-base git python3 rustup
            rustup-init -y --profile minimal
            . "$HOME/.cargo/env"
            RUSTFLAGS="-C target-feature=-crt-static" sh .github/binary.sh ${{ matrix.target }}'
      - uses: actions/upload-artifact@v4
        with:
          name: binary-${{ matrix.target }}
          path: cairnkv.*.node
          if-no-files-found: error

  publish:
    if: startsWith(github.ref, 'refs/tags/v')
    needs: [check, binary]
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with: { node-version: 22 }
      - uses: actions/download-artifact@v4
        with: { pattern: binary-*, path: target/binaries, merge-multiple: true }
      - run: npm ci --ignore-scripts
      - run: |
          registry=$(npm config get registry)
          echo "${registry#https:}:_authToken=\${NPM_TOKEN}" >> ~/.npmrc
          node scripts/release.mjs "$GITHUB_REF_NAME" target/binaries
        env:
          NPM_TOKEN: ${{ secrets.NPM_TOKEN }}

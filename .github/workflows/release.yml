name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: write

jobs:
  release:
    runs-on: ubuntu-latest
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - name: Build, and try the wheel
        run: |
          pip install build twine
          python -m build
          twine check --strict dist/*
          pip install dist/*.whl
          test "$(glmeiv-sc --version)" = "glmeiv-sc ${GITHUB_REF_NAME#v}"
          glmeiv-sc demo --quiet
      - name: Attach the files to a release
        run: gh release create "$GITHUB_REF_NAME" dist/* --verify-tag --generate-notes
        env:
          GH_TOKEN: ${{ github.token }}

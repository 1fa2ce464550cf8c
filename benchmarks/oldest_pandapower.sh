#!/usr/bin/env bash
# Runs the tests on the oldest pandapower that setup.cfg allows, or on the version given.
set -euo pipefail
cd "$(dirname "$0")/.."
version=${1:-$(sed -n 's/^ *pandapower>=\([0-9.]*\).*/\1/p' setup.cfg)}
environment=$(mktemp -d)
trap 'rm -rf "$environment"' EXIT
python3 -m venv "$environment"
source "$environment/bin/activate"
pip install --quiet --editable ".[test]"
pip install --quiet "pandapower==$version"
python -m pytest -n 2

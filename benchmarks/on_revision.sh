#!/usr/bin/env bash
# Runs one of today's benchmarks on the package of another revision, for a comparison on the same machine:
#   benchmarks/on_revision.sh 80b6ee2 triage.py --on-insecure warn --no-check
set -euo pipefail
cd "$(dirname "$0")/.."
revision=$1 script=$2
shift 2
package=$(mktemp -d)
trap 'rm -rf "$package"' EXIT
git archive "$revision" pandapower_scopf | tar -x -C "$package"
PYTHONPATH=$package python "benchmarks/$script" "$@"

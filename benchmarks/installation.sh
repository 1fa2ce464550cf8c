#!/usr/bin/env bash
# Installs a built wheel and the committed tree by its git URL, each into a new environment, and uses them.
# The argument names the Python to try, such as python3.14, where Ipopt comes from CasADi.
set -euo pipefail
python=${1:-python3}
root=$(git -C "$(dirname "$0")" rev-parse --show-toplevel)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
git clone --quiet "$root" source
"$python" -m pip wheel --quiet --no-deps --wheel-dir wheel ./source
awk '/^```python/ && !seen {seen=on=1; next} /^```/ {on=0} on' source/README.md > example.py
cp source/tutorials/files/valley.* .
for package in wheel/*.whl "git+file://$root"; do
    "$python" -m venv --clear environment
    environment/bin/pip install --quiet "$package"
    echo "== $package"
    environment/bin/python example.py
    environment/bin/pandapower-scopf solve valley.raw --contingencies valley.con --monitored valley.mon --html a.html --json
done

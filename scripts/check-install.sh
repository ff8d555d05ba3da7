#!/usr/bin/env bash
# Installs the wheel, and then the committed tree by its git URL, in a new environment without Pyfhel, and uses each.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
"${1:-python3}" -m venv "$scratch/env"
cd "$scratch"
PATH="$scratch/env/bin:$PATH"
pip wheel --quiet --no-deps --wheel-dir dist "$project"
printf 'item,price\ntea,1.25\nrice,2.5\n' >shop.csv

for source in dist/*.whl "git+file://$project"; do
  pip install --quiet "$source"
  xcipher --version
  xcipher init
  xcipher put shop.csv
  rm -r vault/servers/1 vault/servers/3
  xcipher repair
  test "$(xcipher sum shop price)" = 3.75
  xcipher get shop | cmp - shop.csv
  xcipher psi run shop.csv shop.csv | cmp - shop.csv
  fountain keygen -o key
  fountain encode shop.csv --key key -o coded
  fountain decode coded --key key -o decoded
  cmp shop.csv decoded
  rm -r vault key coded decoded
  pip uninstall --quiet --yes xcipher
done
echo "The wheel and the git URL both work."

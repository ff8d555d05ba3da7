#!/usr/bin/env bash
# Runs the main job, and a test of each optional part, on the oldest dependencies that pyproject.toml allows.
# Those releases have wheels for Python 3.11 and 3.12.
set -euo pipefail
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
git clone --quiet "$(dirname "$0")/.." "$scratch/project"
"${1:-python3}" -m venv "$scratch/env"
cd "$scratch/project"
PATH="$scratch/env/bin:$PATH"
python scripts/lowest_versions.py >"$scratch/lowest.txt"
pip install --quiet --disable-pip-version-check --no-compile --constraint "$scratch/lowest.txt" --editable '.[s3,dask,dev]'
python -m pytest -q -n auto --maxprocesses 4 \
  tests/cli/test_commands.py::test_the_main_job \
  tests/cli/test_commands.py::test_switches_show_no_type_and_a_repeated_flag_gets_a_notice \
  tests/sql/test_command.py::test_the_manuals_examples \
  tests/table/test_other_formats.py::test_a_table_with_the_flag_and_bytes_without \
  tests/vault/test_cluster.py::test_the_scheduler_option \
  tests/vault/test_remote.py::test_kinds_of_store_mix_and_credentials_stay_out_of_sight
echo "The oldest allowed dependencies work."

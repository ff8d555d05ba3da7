# `make demo` and `make test` first set up .venv, Pyfhel included. PYTHON chooses the interpreter.
PYTHON ?= python3
BIN := .venv/bin
export AWS_EC2_METADATA_DISABLED := true

.PHONY: setup demo test lint bench check-install check-lowest

setup: .venv/.installed

.venv/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "error: X-Cipher needs Python 3.11 or later. Name one with: make PYTHON=python3.11" >&2; exit 1; }
	@command -v $(CXX) >/dev/null || \
		{ echo "error: Pyfhel is built from source, and there is no C++ compiler ($(CXX))." >&2; \
		  echo "Install one (apt-get install g++, or xcode-select --install), or do without Pyfhel: pip install ." >&2; exit 1; }
	@$(PYTHON) -m venv .venv
	@echo "Installing. The first build of Pyfhel takes a few minutes."
	@CMAKE_TOOLCHAIN_FILE="$(CURDIR)/scripts/seal-offline.cmake" $(BIN)/python -m pip install --quiet --disable-pip-version-check -e '.[pyfhel,s3,dask,dev]'
	@touch $@

demo: setup
	$(BIN)/xcipher demo "$$($(BIN)/python -c 'from benchmarks.data import penguins_csv; print(penguins_csv())')"

test: setup
	$(BIN)/python -m compileall -q xcipher fountain
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal $(TESTS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check-install: setup
	bash scripts/check-install.sh "$(PYTHON)"

check-lowest:
	bash scripts/check-lowest.sh "$(PYTHON)"

bench: setup
	$(BIN)/python -m pip install --quiet -e '.[bench]'
	$(BIN)/python -m benchmarks $(SUITES)

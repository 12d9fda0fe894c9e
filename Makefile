# Needs only Python 3.11 or later. Everything is installed into .venv.
#
#   make demo      install, then solve the IEEE 123-bus feeder
#   make test      install, then run the tests; PYTEST_ARGS="-k NAME" picks some
#   make studies   the same for the slow tests, and those on the public feeders and cases in ../shared
#   make manual    build the manual as a site, in site/
#   make lint      check style, formatting and types
#   make install   install only
#
# PYTHON=/path/to/python chooses the interpreter that .venv is made from.

RECENT := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
CANDIDATES := python3 python python3.14 python3.13 python3.12 python3.11
PYTHON ?= $(shell for p in $(CANDIDATES); do $$p $(RECENT) 2>/dev/null && echo $$p && exit; done; echo python3)

BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check --quiet --editable

# The tests launch the mpirun that the mpi extra installs.
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test studies manual lint install

demo: install
	$(BIN)/feeder3ph solve ieee123

# The tests start hundreds of processes, each of which would compile the source where Python may not save it.
studies: .venv/installed-docs
test studies: .venv/installed-dev
	$(BIN)/python -m compileall -q feeder3ph partition
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "$(if $(filter test,$@),not )(shared or slow)" $(PYTEST_ARGS)

manual: .venv/installed-docs
	$(BIN)/mkdocs build

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: .venv/installed

.venv/installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[mpi]'
	@touch $@

# MOSEK is here because a test follows the hand-over as far as its licence check.
.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[mpi,mosek,dev]'
	@touch $@ .venv/installed

.venv/installed-docs: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[docs]'
	@touch $@

# pip is the last thing that venv writes, so a half-made environment is made again.
$(BIN)/pip:
	@"$(PYTHON)" $(RECENT) 2>/dev/null || { \
	  echo "feeder3ph needs Python 3.11 or later, but $(PYTHON) is $$("$(PYTHON)" --version 2>&1 | grep '^Python' || echo missing)."; \
	  echo "Install a newer one, or name it: make $(MAKECMDGOALS) PYTHON=/path/to/python3.11"; \
	  exit 1; } >&2
	"$(PYTHON)" -m venv .venv

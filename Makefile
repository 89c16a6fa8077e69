# Each target does its own set-up. On Debian and Ubuntu that includes the system's packages.

PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

# Qt's X11 plug-in and a font; libiio for the radio.
RUN_PACKAGES := fontconfig fonts-dejavu-core libdbus-1-3 libgl1 libglib2.0-0 libx11-xcb1 libxcb-icccm4 libxcb-image0 \
	libxcb-keysyms1 libxcb-randr0 libxcb-render-util0 libxcb-shape0 libxcb-shm0 libxcb-sync1 libxcb-xfixes0 \
	libxcb-xinerama0 libxext6 libxkbcommon-x11-0 libiio0
# Other people's programs, which the tests hold our outputs against. Without one, its tests are skipped.
TEST_PACKAGES := libiio-utils tshark

.PHONY: help demo test test-figures lint setup setup-dev captures clean

help:
	@echo "make demo           run transmitter, receiver and dashboard over simulated air"
	@echo "make test           run the tests"
	@echo "make test-figures   simulate the papers' figures, and test their claims"
	@echo "make lint           run ruff, mypy and the import layering"
	@echo "make setup          only install, as $(BIN)/testbed"
	@echo "make captures       remake the recordings in captures/"
	@echo "make clean          remove the virtual environment and all caches"

demo: setup
	$(BIN)/testbed demo

# Files keep their order. Sorted by their number of tests, the few slow tests would come last and leave a core idle.
test: setup-dev
	$(BIN)/pytest -m "not figures" --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

test-figures: setup-dev
	$(BIN)/pytest -m figures tests/experiments

lint: setup-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

setup: $(VENV)/installed
	@sh .ci/system-packages $(RUN_PACKAGES)

setup-dev: $(VENV)/installed-dev
	@sh .ci/system-packages $(RUN_PACKAGES) $(TEST_PACKAGES)

captures: setup
	PATH="$(abspath $(BIN)):$$PATH" sh captures/remake.sh

clean:
	rm -rf $(VENV) build dist .hypothesis .*_cache
	find . -name __pycache__ -type d -prune -exec rm -r {} +

$(BIN)/pip:
	@command -v $(PYTHON) >/dev/null && $(PYTHON) -c 'import ensurepip' 2>/dev/null \
		|| sh .ci/system-packages $(notdir $(PYTHON))-venv
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
		|| { echo "testbed needs Python 3.11 or newer; name one, as in: make demo PYTHON=python3.11" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --disable-pip-version-check --editable .
	@touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --disable-pip-version-check --editable '.[dev]'
	@touch $@ $(VENV)/installed

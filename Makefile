# The newest of these versions that pyenv or the path has.
newest = $(firstword $(foreach version,$(1),$(shell pyenv whence --path python$(version) 2>/dev/null | tail -1 | grep . || command -v python$(version))))
PYTHON ?= $(or $(call newest,3.13 3.12 3.11),python3)
VENV ?= .venv
BIN := $(VENV)/bin
# The tests of ArviZ 1.x and of PyMC 6 have environments of their own, which need Python 3.12.
ARVIZ_1 := $(VENV)/arviz-1
PYMC_6 := $(VENV)/pymc-6
NEWER_PYTHON ?= $(call newest,3.13 3.12)
# PyMC 5 fits beside the tests' ArviZ 0.
EXTRAS = $(shell $(PYTHON) -c 'import sys; print("dev" if sys.version_info >= (3, 12) else "dev,pymc")')
PYTEST := $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

# Set UV to the path of uv, which installs the same versions sooner than pip.
ifdef UV
create = $(UV) venv --quiet --allow-existing --python "$$(command -v $(1))" $(2)
install = $(UV) pip install --quiet --python $(1)/bin/python pip
else
create = $(1) -m venv $(2)
install = $(1)/bin/python -m pip install --quiet
endif

.PHONY: demo check test test-slow test-pymc-6 lint install pytest

demo: install
	$(BIN)/vmp-ray run hpv

check: lint
	$(PYTEST) -m 'not (ray or fit or slow)'

test:
	$(MAKE) --no-print-directory -j 2 pytest lint

pytest: install $(if $(NEWER_PYTHON),$(ARVIZ_1)/.installed)
	$(PYTEST)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-slow: install $(if $(NEWER_PYTHON),$(ARVIZ_1)/.installed test-pymc-6)
	$(PYTEST) -m slow

test-pymc-6: $(PYMC_6)/.installed
	$(PYMC_6)/bin/pytest -n 2 -m '' tests/frontends/pymc

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	$(call create,$(PYTHON),$(VENV))
	$(call install,$(VENV)) -e '.[$(EXTRAS)]' -c constraints.txt
	touch $@

$(ARVIZ_1)/.installed: $(VENV)/.installed
	$(call create,$(NEWER_PYTHON),$(ARVIZ_1))
	$(call install,$(ARVIZ_1)) 'arviz>=1.3,<2' h5netcdf h5py matplotlib
	touch $@

$(PYMC_6)/.installed: $(VENV)/.installed
	$(call create,$(NEWER_PYTHON),$(PYMC_6))
	grep -v '^arviz==' constraints.txt > $(PYMC_6)/constraints.txt
	$(call install,$(PYMC_6)) -e '.[pymc]' hypothesis pytest pytest-xdist -c $(PYMC_6)/constraints.txt
	touch $@

# `make demo` and `make test` set up .venv first. PYTHON names the interpreter to start from.
PYTHON ?= python3
VENV := .venv
RANKS ?= 3

export PATH := $(CURDIR)/$(VENV)/bin:$(PATH)
# The suite runs more ranks than a small machine has cores. Waiting ranks must then yield.
export MPIR_CVAR_CH4_PROGRESS_THROTTLE := 1
export MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT := 64
export PRTE_MCA_mapby := :oversubscribe
export OMPI_MCA_rmaps_base_oversubscribe := 1
# Open MPI refuses to run as root, as in a container, without these.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1

.PHONY: demo test lint benchmark clean

demo: $(VENV)/has-demos
	env mpirun -n 2 $(VENV)/bin/python -m mpi4py demos/l_shape_2d.py

test: $(VENV)/has-test
	$(VENV)/bin/python -m pytest -q
	env mpirun -n $(RANKS) $(VENV)/bin/python -m mpi4py -m pytest -q -x

lint: $(VENV)/has-lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

benchmark: $(VENV)/has-benchmark
	env -u MPIR_CVAR_CH4_PROGRESS_THROTTLE $(VENV)/bin/python benchmarks/against_ngsolve.py

clean:
	rm -rf $(VENV) out build *.egg-info

$(VENV)/has-%: pyproject.toml
	sh .ci/setup "$(PYTHON)" $(VENV) $*
	touch $@

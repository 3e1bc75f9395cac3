# Each target sets up .venv first, as .ci/setup describes. PYTHON is the interpreter to start from.
PYTHON ?= python3
VENV := .venv
RANKS ?= 3
# Processes for serial tests and for `make soak`.
JOBS ?= 2
# For `make soak`: how many cases, and which share of them.
CASES ?= 19000
PART ?= 1/1
PYTEST = $(VENV)/bin/python -m pytest -q $(SELECTION)

export PATH := $(abspath $(VENV))/bin:$(PATH)
# The suite runs more ranks than a small machine has cores. Waiting ranks must then yield.
export MPIR_CVAR_CH4_PROGRESS_THROTTLE := 1
export MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT := 64
export PRTE_MCA_mapby := :oversubscribe
export OMPI_MCA_rmaps_base_oversubscribe := 1
# Open MPI refuses to run as root, as in a container, without these.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1

.PHONY: demo test test-all test-binary test-0.10 soak lint lint-workflow docs benchmark clean always
.NOTPARALLEL:

demo: $(VENV)/has-demos
	env mpirun -n 2 $(VENV)/bin/python -m mpi4py demos/l_shape_2d.py

test: SELECTION := --quick
test test-all: $(VENV)/has-test
	$(PYTEST) -m "not starts_ranks" -n $(JOBS) --dist worksteal
	$(PYTEST) -m starts_ranks
	env mpirun -n $(RANKS) $(VENV)/bin/python -m mpi4py -m pytest -q -x $(SELECTION)

# The example of docs/outputs.md on the `binary` extra, with an empty cache so that FFCx has to compile.
test-binary: $(VENV)-binary/has-binary
	rm -rf $(VENV)-binary/cache
	awk '/^```/ { inside = /python/; next } inside' docs/outputs.md >$(VENV)-binary/example.py
	cd $(VENV)-binary && export PATH="$$PWD/bin:$$PATH" XDG_CACHE_HOME="$$PWD/cache" \
	    && grep -q hdg example.py && python example.py && mpirun -n 2 python -m mpi4py example.py

# The tests that lean most on DOLFINx's own interface, on its release before the last. Its
# MPICH does not yield while it waits, so it gets two ranks.
test-0.10: export PATH := $(abspath $(VENV))-0.10/bin:$(PATH)
test-0.10: $(VENV)-0.10/has-test
	$(VENV)-0.10/bin/python -m pytest -q --quick -m "not starts_ranks" -n $(JOBS) \
	    $(wildcard $(patsubst %,tests/*/test_%.py,from_forms embedding checkpoint output revolution keys))
	env mpirun -n 2 $(VENV)-0.10/bin/python -m mpi4py -m pytest -q -x --quick \
	    tests/project/test_lagrange_demos.py

soak: $(VENV)/has-test
	$(VENV)/bin/python tests/soak/random_problems.py --outputs --store out/soak \
	    --cases $(CASES) --part $(PART) --jobs $(JOBS)

lint: $(VENV)/has-lint
	$(VENV)/bin/python -m ruff check .
	$(VENV)/bin/python -m ruff format --check .
	$(VENV)/bin/python -m mypy

lint-workflow: CONDA = $(shell command -v micromamba || command -v mamba || command -v conda)
lint-workflow:
	[ -x $(VENV)-actionlint/bin/actionlint ] || $(CONDA) create --yes --quiet \
	    --prefix $(abspath $(VENV))-actionlint --override-channels --channel conda-forge actionlint
	$(VENV)-actionlint/bin/actionlint .github/workflows/*.yml

# Any warning, such as that of a broken link, fails the build.
docs: $(VENV)/has-docs
	$(VENV)/bin/python -m sphinx --quiet --fresh-env --fail-on-warning docs out/docs

benchmark: $(VENV)/has-benchmark
	for name in time_to_answer against_dolfinx against_ngsolve engineering_jobs questions \
	        in_time against_time_steps; do \
	    env -u MPIR_CVAR_CH4_PROGRESS_THROTTLE $(VENV)/bin/python benchmarks/$$name.py || exit; done

clean:
	rm -rf $(VENV) $(VENV)-binary $(VENV)-0.10 $(VENV)-actionlint out build *.egg-info

# The script returns within seconds if the environment is complete and still works.
$(VENV)/has-%: always
	@sh .ci/setup "$(PYTHON)" $(VENV) $*

$(VENV)-0.10/has-test: always
	@sh .ci/setup "$(PYTHON)" $(VENV)-0.10 test 0.10

$(VENV)-binary/has-binary: always
	@sh .ci/setup "$(PYTHON)" $(VENV)-binary binary

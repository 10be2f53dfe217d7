# Every target sets up what it needs, in .venv and .tools. See docs/installation.md.

VENV := .venv
MPIRUN := $(VENV)/bin/mpirun

export PATH := $(CURDIR)/$(VENV)/bin:$(PATH)
# The ranks already fill the cores.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1

# A waiting MPICH rank spins. With more ranks than cores it has to sleep, to let the others work.
OVERSUBSCRIBED := MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 \
                  MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=16
PYTEST := $(VENV)/bin/python -m mpi4py -m pytest -x

.PHONY: help setup demo test test-all lint validate bench lock docker test-install test-debian
.NOTPARALLEL:

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-13s %s\n", $$1, $$2}' Makefile

setup: ## Install the locked environment into .venv
	@bash .ci/setup

demo: setup ## Run a short form of the paper's study on two ranks
	$(MPIRUN) -n 2 $(VENV)/bin/python demos/demo_paper.py --quick --output results/paper

test: setup ## Run the suite on one rank and on three; ARGS go to pytest
	$(PYTEST) --numprocesses 2 $(ARGS)
	$(OVERSUBSCRIBED) $(MPIRUN) -n 3 $(PYTEST) $(ARGS)

test-all: ## Run it with its studies and all mixtures of parameters; ARGS go to pytest
	$(MAKE) test ARGS='--all-cases $(ARGS)'

lint: setup ## Check style, formatting and types
	$(VENV)/bin/ruff check
	$(VENV)/bin/ruff format --check
	$(VENV)/bin/mypy

validate: setup $(if $(ARGS),,test-all) ## Run test-all and the outside benchmarks, or validate.py ARGS
	$(MPIRUN) -n 2 $(VENV)/bin/python -m mpi4py validation/validate.py $(ARGS)

bench: ## Time the package against the baselines; ARGS go to benchmarks/run.py
	@bash .ci/setup --group bench
	$(VENV)/bin/python benchmarks/run.py $(ARGS)

lock: ## Bring uv.lock up to date with pyproject.toml; ARGS go to `uv lock`
	bash .ci/uv lock $(ARGS)

docker: ## Build the image (Docker needs BuildKit) and run the paper's study in it, or ARGS
	bash docker/run $(ARGS)

test-install: setup ## Install a wheel and a git URL afresh, and run the README's example
	bash .ci/test-install

test-debian: ## Run the suite on Debian sid's DOLFINx, in a container; ARGS go to pytest
	bash .ci/test-debian $(ARGS)

PYTHON ?= python3

# Python then compiles only the modules in use, once, which is quicker than pip compiling them all.
unexport PYTHONDONTWRITEBYTECODE

# Exactness of the kernels, the released names, the recipes of CONTRIBUTING.md, and bad input.
QUICK = tests/mcmc/test_invariance.py tests/test_released.py tests/test_extending.py \
	tests/test_tracing.py tests/penalties/test_refusals.py tests/prox

.PHONY: demo test test-all check soak notebooks lint site accelerators race

demo: .venv-demo/ready
	.venv-demo/bin/python -m benchmarks.demo

PYTEST = .venv-test/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

test: .venv-test/ready
	$(PYTEST) -m "not slow" $(FLAGS)

test-all: .venv-test/ready
	$(PYTEST) $(FLAGS)

check: lint
	$(PYTEST) -m "not slow" $(QUICK)

# Small programs, each run once: compiling them is most of the time, so it is made quick.
MINUTES ?= 60
soak: .venv-test/ready
	XLA_FLAGS="$${XLA_FLAGS---xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true}" \
		.venv-test/bin/python -m tests.soak.run --minutes $(MINUTES) $(FLAGS)

notebooks: .venv-test/ready
	.venv-test/bin/jupyter-execute --inplace --timeout=-1 notebooks/*.ipynb

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports

site: .venv-test/ready
	.venv-test/bin/mkdocs build --strict --quiet

# The compilers need no network. Where the system allows it, they get none.
OFFLINE = JAX_PLATFORMS=cpu TPU_SKIP_MDS_QUERY=1 $(shell unshare -rn true 2>/dev/null && echo unshare -rn)

accelerators: .venv-cuda-compiler/ready .venv-tpu/ready
	PATH="$$PATH:$$(echo $(CURDIR)/.venv-cuda-compiler/lib/*/site-packages/nvidia/*/bin)" \
		$(OFFLINE) .venv-cuda-compiler/bin/python -m benchmarks.accelerators --platform cuda $(FLAGS)
	$(OFFLINE) .venv-tpu/bin/python -m benchmarks.accelerators --platform tpu $(FLAGS)

# The race on your own card: CARD is cuda, cuda12 or tpu.
CARD ?= cuda
race: .venv-race-$(CARD)/ready
	.venv-race-$(CARD)/bin/python -m benchmarks.race --output output/$(CARD) --resume $(FLAGS)

.venv-race-$(CARD)/ready: EXTRAS = [benchmarks,$(CARD)]
.venv-cuda-compiler/ready: EXTRAS = [benchmarks,cuda-compiler]
.venv-tpu/ready: EXTRAS = [benchmarks,tpu]
.venv-test/ready: EXTRAS = [test,lint]
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --editable ".$(EXTRAS)"
	touch $@

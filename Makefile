# Each target uses the active DOLFINx, else conda-forge's in .conda, else the wheels in .venv.
# `make STACK=active`, `STACK=conda` or `STACK=wheels` insists on one.
STACK = auto
PYTHON ?= python3
RUN = $(PYTHON) scripts/environment.py --stack $(STACK)

.PHONY: demo test lint docs bench

demo:
	$(RUN) mpirun -n 4 python demos/cube3d.py

test:
	$(RUN) --extra test python tests/run_all.py $(ARGS)

lint:
	$(RUN) --extra lint python -m ruff check .
	$(RUN) --extra lint python -m ruff format --check .
	$(RUN) --extra lint python -m mypy
	$(RUN) --extra lint lint-imports

docs:
	$(RUN) python scripts/reference.py --check
	$(RUN) --extra docs python -m mkdocs build --strict

bench:
	$(RUN) python benchmarks/run.py $(ARGS)

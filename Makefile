PYTHON ?= python3
BIN := .venv/bin
# The release that the project is tested with. `make TORCH=torch` takes the newest.
TORCH ?= torch==2.13.0
OLDEST_PYTHON ?= python3.10
OLDEST := torch==2.6.0 'numpy==1.26.*' 'llvmlite==0.45.*' 'pandas==2.2.*' 'matplotlib==3.8.*' \
	pytorch-lightning==2.5.0 torchmetrics==1.6.0 'jsonargparse==4.40.*'
PYTEST := -m pytest -q -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo test test-all test-oldest test-windows test-arm lint docs bench experiments

# .venv/.EXTRA records that the project is installed with that extra.
.venv/.%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) '$(TORCH)' --editable '.$(if $(filter base,$*),,[$*])'
	touch $@

demo: .venv/.base
	mkdir -p outputs
	$(BIN)/python -m experiments.recordings outputs/demo.csv
	$(BIN)/torchfilter denoise outputs/demo.csv --time time_s --columns range_m \
		--output outputs/demo_clean.csv --plot outputs/demo_clean.png

test: .venv/.dev
	$(BIN)/python $(PYTEST) -m 'not exhaustive'

test-all: test
	$(BIN)/python $(PYTEST) -m exhaustive
	$(BIN)/python $(PYTEST) --stand-in

# From Debian on x86-64, as root, with micromamba. Emulation is slow, so Arm gets only what depends on the processor.
test-windows: .venv/.dev
	$(BIN)/python tools/emulate.py windows $(PYTEST) -m 'not exhaustive'

test-arm: .venv/.dev
	$(BIN)/python tools/emulate.py arm $(PYTEST) -m 'not exhaustive' tests/engine tests/filters/test_references.py

# The lowest releases that pyproject.toml allows. The tests of extras that are not installed are skipped.
test-oldest:
	test -x .venv-oldest/bin/python || $(OLDEST_PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet $(OLDEST) --editable . \
		pytest pytest-xdist hypothesis filterpy statsmodels pykalman mpmath
	.venv-oldest/bin/python $(PYTEST)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

bench: .venv/.bench
	$(BIN)/python -m experiments.benchmark
	$(BIN)/python -m experiments.benchmark.realtime
	$(BIN)/python -m experiments.benchmark.operations
	$(BIN)/python -m experiments.benchmark.particles
	$(BIN)/python -m experiments.benchmark.networks
	$(BIN)/python -m experiments.benchmark.seasons

experiments: .venv/.experiments
	@test -d '$(DATA)' || { echo 'name the folder of recordings: make experiments DATA=...'; exit 1; }
	for name in lockout rotation growth sphere disc tracker everyday lorenz counts seasons; do $(BIN)/python -m experiments.$$name || exit; done
	for pair in denoise:uwb real_signals:signals uwb:uwb gnss:gnss tilt:imu motions:motions \
		attitude: navigation:attitude modes:uwb learned:uwb; do \
		$(BIN)/python -m experiments.$${pair%:*} --data '$(DATA)'/$${pair#*:} || exit; done

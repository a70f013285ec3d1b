# The newest Python that has venv support and that DOLFINx and Ray have wheels for comes first.
PYTHON ?= $(shell sh tools/find-python)
BIN := .venv/bin
READY := .venv/.ready
# The folder of public data files, for `make bench`. docs/benchmarks.md names their sources.
DATA ?=
# On all cores, where pip would use one. Libraries ship some files that do not compile.
COMPILE := $(BIN)/python -m compileall -q -j 0

.PHONY: setup demo test types pytest test-cluster test-autoscaler test-slurm-s3 test-oldest bench

setup: $(READY)

$(READY): pyproject.toml
	test -x $(BIN)/pip || "$(PYTHON)" -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable '.[dev,heat]' || { \
	    echo "Going on without DOLFINx; models/heat/README.md says how to get it." >&2; \
	    $(BIN)/pip install --quiet --no-compile --editable '.[dev]'; }
	$(COMPILE) -x /tests/ .venv/lib >/dev/null 2>&1 || true
	touch $@

demo: setup
	$(BIN)/smud demo

test: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) --no-print-directory --jobs 2 types pytest

types: setup
	$(BIN)/mypy

# The tests start hundreds of processes. With PYTHONDONTWRITEBYTECODE, each would compile smud_ray.
# Each worker has one core, on which a second thread of BLAS would only spin.
pytest: setup
	$(COMPILE) smud_ray
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

# These take minutes, on test hosts with no route out. They need root, iproute2 and curl, and the
# first needs sshd and rsync too.
test-cluster: setup
	$(BIN)/pytest --exitfirst tests/cluster/slow_ray_up.py tests/cluster/slow_record.py tests/cluster/slow_alerts.py

test-autoscaler: setup
	$(BIN)/pytest tests/cluster/slow_autoscaler.py tests/cluster/slow_stand_ins.py \
	    tests/cluster/slow_forcing.py tests/cluster/slow_download.py tests/cluster/slow_spot.py

# Real servers on test hosts. Besides the above, it needs Debian's slurmctld, slurmd and
# slurm-client, and `weed` from conda-forge's seaweedfs, on PATH.
test-slurm-s3: setup
	CI=true $(BIN)/pytest tests/cluster/slow_slurm.py tests/cluster/slow_s3.py

# Each dependency at its lower bound, beside the newest of all else. The bounds have wheels for 3.11.
OLDEST ?= .venv/oldest
test-oldest:
	python3.11 -m venv --clear $(OLDEST)
	$(OLDEST)/bin/pip install --quiet --editable . pytest hypothesis psutil $$(sed -nE \
	    '/^dependencies/,/^]/s/^ *"([^>]+)>=([0-9.]+).*/\1==\2/p' pyproject.toml)
	$(OLDEST)/bin/pytest tests/cli tests/store tests/test_bounds.py tests/test_estimator.py

# All of these take about three hours on two cores. To pick: make bench BENCH="kernels overhead"
BENCH ?= yardstick model_runs kernels overhead scaling reading limits checkpoints endurance foretold \
    accuracy noise_size decisions stored $(if $(DATA),adcirc)

bench: setup
	@for name in $(BENCH); do \
	    echo; echo "== $$name"; \
	    case $$name in accuracy|adcirc|model_runs) data="$(DATA)";; *) data=;; esac; \
	    $(BIN)/python -m benchmarks.$$name $${data:+--data "$$data"} || exit; \
	done

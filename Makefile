# The newest Python that has venv support and that DOLFINx and Ray have wheels for comes first.
PYTHON ?= $(shell sh tools/find-python)
BIN := .venv/bin
READY := .venv/.ready
# The folder of public data files, for `make bench`. docs/benchmarks.md names their sources.
DATA ?=

.PHONY: setup demo test test-cluster test-autoscaler bench

setup: $(READY)

$(READY): pyproject.toml
	test -x $(BIN)/pip || "$(PYTHON)" -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev,heat]' || { \
	    echo "Going on without DOLFINx; models/heat/README.md says how to get it." >&2; \
	    $(BIN)/pip install --quiet --editable '.[dev]'; }
	touch $@

demo: setup
	$(BIN)/smud demo

test: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# These take minutes, on test hosts with no route out. They need root, iproute2 and curl, and the
# first needs sshd and rsync too.
test-cluster: setup
	$(BIN)/pytest --exitfirst tests/cluster/slow_ray_up.py tests/cluster/slow_record.py

test-autoscaler: setup
	$(BIN)/pytest tests/cluster/slow_autoscaler.py tests/cluster/slow_stand_ins.py tests/cluster/slow_forcing.py

# All of these take about three hours on two cores. To pick: make bench BENCH="kernels overhead"
BENCH ?= model_runs kernels overhead scaling reading limits checkpoints endurance foretold \
    accuracy noise_size decisions stored $(if $(DATA),adcirc)

bench: setup
	@for name in $(BENCH); do \
	    echo; echo "== $$name"; \
	    case $$name in accuracy|adcirc|model_runs) data="$(DATA)";; *) data=;; esac; \
	    $(BIN)/python -m benchmarks.$$name $${data:+--data "$$data"} || exit; \
	done

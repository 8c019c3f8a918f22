PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
SOURCES := pyproject.toml setup.py $(shell find cachepolicies adapters/cachepolicies_redis \
	loadtest/cachepolicies_loadtest -name __pycache__ -prune -o -type f -print)
# Empty means every benchmark, and every Python that can be found.
BENCHMARKS ?=
PYTHONS ?=
WORKERS ?= auto

export PATH := $(BIN):$(PATH)
# Or Python would import the sources in this directory in place of the installed, compiled package.
export PYTHONSAFEPATH := 1
# The tests start hundreds of interpreters, which would each compile the sources again.
unexport PYTHONDONTWRITEBYTECODE
# Or each of them would start a spinning thread for every core when it imports NumPy.
test test-compiled test-uncompiled: export OPENBLAS_NUM_THREADS := 1

# The uncompiled run leaves these out. They test code that is never compiled, or repeat under load or
# over whole traces what quicker tests check. tests/test_builds_agree.py compares the two builds directly.
COMPILED_RUN_ONLY := $(addprefix tests/, interface library/offline \
	$(addprefix test_, builds_agree.py docs.py imports.py portability.py) \
	$(addprefix library/test_, '*types*' metrics_multiprocess.py) \
	$(addprefix shared/test_, django.py names.py processes.py servers.py values.py) \
	$(addprefix loadtest/test_, compare_advice.py compare_command.py deployment.py 'load*' locustfile.py \
		make_bench.py recording.py relay.py replay_reference.py report.py 'trace_*' workloads.py) \
	$(addprefix redis_adapter/test_, 'cluster*' journal.py local_server.py many_proxies.py \
		proxy_command.py proxy_operating.py sentinel.py serializer.py store.py 'cache_aside_evict*' \
		cache_aside_applications.py proxy_access.py proxy_other_servers.py proxy_outages.py write_back_faults.py \
		watch.py))
LONG_SIMULATIONS := $(addprefix tests/, \
	$(addprefix library/test_costs.py::test_, a_recursion_loads_no_more noise_on_) \
	$(addprefix library/test_admission.py::test_, new_hot_keys_get_in redis_gets_at_most) \
	redis_adapter/test_proxy_limits.py::test_max_memory_bounds)

PIP := $(BIN)/python -m pip install --quiet --no-build-isolation
SUBMAKE := $(MAKE) --no-print-directory

.PHONY: demo test lint test-compiled test-uncompiled bench dist lowest pyodide clean
.SECONDARY:

demo: with-all
	$(BIN)/cachepolicies loadtest --scenario cache-aside

test: with-dev
	$(SUBMAKE) --jobs=2 --output-sync=target --assume-old=with-dev test-compiled lint test-uncompiled

lint: with-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

test-compiled: with-dev
	CACHEPOLICIES_BUILD=compiled $(BIN)/pytest -q -p no:cacheprovider -n $(WORKERS) --dist loadfile

test-uncompiled: with-dev
	CACHEPOLICIES_BUILD=uncompiled PYTHONPATH="$(CURDIR):$(CURDIR)/adapters:$(CURDIR)/loadtest" \
		$(BIN)/pytest -q -p no:cacheprovider \
		$(addprefix --ignore-glob=,$(COMPILED_RUN_ONLY)) $(addprefix --deselect=,$(LONG_SIMULATIONS))

bench: with-bench
	@PYTHONPATH=loadtest/benchmarks $(BIN)/python -m run_all $(BENCHMARKS)

dist: $(VENV)/needs-release
	PYTHONPATH=tests $(BIN)/python -m release.dist $(PYTHONS)

lowest: $(VENV)/needs-release
	PYTHONPATH=tests $(BIN)/python -m release.lowest

pyodide: $(VENV)/needs-release
	PYTHONPATH=tests $(BIN)/python -m release.pyodide

clean:
	rm -rf $(VENV) build dist *.egg-info

# The package with one of its extras. The dependencies are fetched while it compiles.
with-%: $(VENV)/ready
	@$(SUBMAKE) --silent --jobs=2 $(VENV)/installed $(VENV)/needs-$*

# The build tools live in the environment, so that a rebuild compiles only what changed.
$(VENV)/ready:
	$(PYTHON) -m venv $(VENV)
	$(PIP) --upgrade --no-compile pip 'setuptools>=77.0.1' 'Cython>=3.3.2,<4'
	touch $@

$(VENV)/installed: $(VENV)/ready $(SOURCES)
	@echo "Installing cachepolicies. The first compilation takes a minute or two."
	$(PIP) --no-deps .
	touch $@

# Most of the dependencies' modules are never imported, so they are compiled on first use.
$(VENV)/needs-%: $(VENV)/ready pyproject.toml
	$(PIP) --no-compile --only-deps '.[$*]'
	touch $@

$(VENV)/needs-release: $(VENV)/ready pyproject.toml
	$(PIP) --group release
	touch $@

PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
FUZZ_SECONDS ?= 600
export PATH := $(BIN):$(PATH)

COMPILED := $(shell find pede csrc -name '*.pyx' -o -name '*.pxd' -o -name '*.[ch]') setup.py pyproject.toml
EXTRAS := import tomllib; extras = tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']; \
	print(*(name for names in extras.values() for name in names if not name.startswith('pede')), sep='\n')
SANITIZE := -fsanitize=address,undefined -fno-sanitize-recover=undefined -fno-wrapv -g -O1
SANITIZED := $(abspath build/sanitized)

.PHONY: demo test test-portable test-packaging lint bench fuzz-steering fuzz-records clean

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(COMPILED) $(wildcard pede/command/bin/pede*) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m compileall -q pede
	touch $@

# Asking pip for .[test,lint] would compile the package again
$(VENV)/tools: pyproject.toml | $(BIN)/python
	$(BIN)/python -c "$(EXTRAS)" | $(BIN)/python -m pip install --quiet --requirement /dev/stdin
	touch $@

demo: $(VENV)/installed
	mkdir -p build/demo
	cd build/demo && $(BIN)/pede -t

test: $(VENV)/tools $(VENV)/installed
	$(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile

# The tests of compiled kernels again, without the AVX2 code
test-portable: $(VENV)/tools $(VENV)/installed
	PEDE_PORTABLE=1 $(BIN)/python -m pytest -q tests/fit/test_fit.py tests/kernels tests/algebra/test_avprod.py

test-packaging: $(VENV)/tools $(VENV)/installed
	$(BIN)/python -m pytest -q tests/packaging_check.py

lint: $(VENV)/tools $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(filter %.pyx %.pxd,$(COMPILED))
	$(BIN)/mypy

# make bench ORIGINAL=path/to/fortran/pede [WORKLOADS="chamber pixel"]
bench: $(VENV)/installed
	PYTHONPATH=tests $(BIN)/python tests/benchmarks/compare.py $(if $(ORIGINAL),--original '$(ORIGINAL)') $(WORKLOADS)

$(SANITIZED)/built: $(COMPILED) $(shell find pede -name '*.py') | $(VENV)/tools $(VENV)/installed
	PEDE_CFLAGS='$(SANITIZE)' $(BIN)/python setup.py --quiet build --build-lib $(SANITIZED) --build-temp $(SANITIZED)-objects
	touch $@

# Python itself is not instrumented, so the sanitizers are loaded first and every object comes from malloc
fuzz-steering fuzz-records: fuzz-%: $(SANITIZED)/built
	LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libubsan.so)" \
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 PYTHONMALLOC=malloc PYTHONPATH=$(SANITIZED):tests \
	$(BIN)/python tests/fuzz/fuzz_$*.py --seconds $(FUZZ_SECONDS)

clean:
	rm -rf build dist *.egg-info $(VENV)/installed
	find pede -name '*.so' -delete

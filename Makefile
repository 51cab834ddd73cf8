# Every target works alone in a fresh clone: it makes $(VENV) and installs what it needs.
# The checkout itself stays pure Python; the compiled package is built into $(LIB).

PYTHON ?= python3
VENV ?= .venv
LIB := build/compiled
ARGS ?=

PY := $(abspath $(VENV))/bin/python
PIP := $(PY) -m pip install --quiet --disable-pip-version-check
# Run from build/, so that the working directory never decides which package is imported.
COMPILED := cd build && PYTHONPATH="$(CURDIR)/$(LIB)" PYBAYES_EXPECT=compiled $(PY)
PURE := mkdir -p build && cd build && PYTHONPATH="$(CURDIR)" PYBAYES_EXPECT=pure $(PY)

extras_base :=
extras_demo := plot pandas
extras_test := test tables plot pandas numba progress
extras_peers := $(extras_test) bench dask doc
extras_doc := doc plot pandas

.PHONY: demo test test-compiled test-pure test-checkout lint bench soak sanitize doc build clean
.PHONY: test-slow test-arm test-installs sdist deb rpm test-deb test-rpm
.PRECIOUS: $(VENV)/.has-%

demo: build $(VENV)/.has-demo
	$(COMPILED) -m pybayes.demo "$(CURDIR)"

test: test-compiled test-pure

test-compiled: build $(VENV)/.has-test
	$(COMPILED) -m pybayes.tests $(ARGS)

test-pure: $(VENV)/.has-test
	$(PURE) -m pybayes.tests $(ARGS)

# What needs the checkout: the layers, the manual's examples, and what releases promised.
test-checkout: build $(VENV)/.has-test
	$(COMPILED) -m pytest -q ../tests --ignore ../tests/slow $(ARGS)

# Peers, packaging, the built manual and long fits.
test-slow: build $(VENV)/.has-particles
	$(COMPILED) -m pytest -q ../tests/slow $(ARGS)

# Every way to install, on every Python found. Choose cases with ARGS="-k oldest".
test-installs: build $(VENV)/.has-test
	$(COMPILED) -m pytest -v ../tests/slow/install_matrix.py $(ARGS)

lint: $(VENV)/.has-lint
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy

bench: build $(VENV)/.has-particles
	$(COMPILED) ../stress/bench.py $(ARGS)
	$(if $(ARGS),,$(COMPILED) ../stress/bench_particles.py)
	$(if $(ARGS),,$(COMPILED) ../stress/bench_auto.py)
	$(PURE) ../stress/bench.py $(ARGS)

soak: build $(VENV)/.has-peers
	$(COMPILED) ../stress/soak.py $(ARGS)

# The unit tests on each vector path, under AddressSanitizer and UBSan. Needs GCC.
PATHS ?= avx512 avx2 generic
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all
sanitize: $(VENV)/.has-test
	CFLAGS="-Og -fwrapv $(SANITIZERS)" LDFLAGS="$(SANITIZERS)" PYBAYES_USE_CYTHON=yes \
		$(PY) setup.py --quiet build --build-lib build/sanitized --build-temp build/sanitized-temp
	cd build && for path in $(PATHS); do \
		LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 PYTHONMALLOC=malloc \
		PYBAYES_SIMD=$$path PYTHONPATH=sanitized PYBAYES_EXPECT=compiled \
		$(PY) -m pybayes.tests --capture=sys $(ARGS) || exit 1; done

# The kernel and twin tests for aarch64, cross-compiled and emulated. Needs Debian.
test-arm: $(VENV)/.has-base
	sh support/arm.sh $(PY) $(ARGS)

# The first pass runs the tutorials compiled, if it can. The reference needs the pure signatures.
doc: $(VENV)/.has-doc
	-$(MAKE) build && $(COMPILED) -m sphinx -Q -b dummy ../doc doc-tutorials
	$(PURE) -m sphinx -q -W --keep-going ../doc doc

build: $(VENV)/.has-base
	PYBAYES_USE_CYTHON=yes $(PY) setup.py --quiet build --build-lib $(LIB)

# An sdist in dist/. The distribution packages are built from it, and so prove it complete.
sdist: $(VENV)/.has-base
	rm -rf dist/pybayes-*.tar.gz *.egg-info
	PYBAYES_USE_CYTHON=no $(PY) setup.py --quiet sdist

deb rpm: sdist
	sh support/distro.sh $@

test-deb test-rpm:
	sh support/distro.sh $@ $(ARGS)

clean:
	rm -rf build dist doc/tutorials *.egg-info pybayes/_build.json
	find pybayes -name '*.so' -delete

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)
	$(PIP) --upgrade setuptools 'tomli; python_version < "3.11"'

$(VENV)/.has-%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(PY) support/requirements.py $(extras_$*) > $@.txt
	$(PIP) -r $@.txt
	@touch $@

$(VENV)/.has-particles: $(VENV)/.has-peers
	$(PIP) --no-deps particles statsforecast
	@touch $@

$(VENV)/.has-lint: $(VENV)/.has-test
	$(PIP) 'ruff~=0.17.8' 'mypy~=2.5.0'
	@touch $@

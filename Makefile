PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

# Editors and pyright cannot follow the import hook of an editable install, but they do look for NAME-stubs.
STUBS = "$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')/cornn_lightning-stubs"
LINK_SOURCES = rm -rf $(STUBS) && mkdir $(STUBS) && ln -s "$(CURDIR)"/cornn_lightning/* "$(CURDIR)"/callbacks "$(CURDIR)"/datamodules $(STUBS)

.PHONY: demo picture test test-oldest reference lint typecheck benchmark

demo: .venv/.installed
	$(BIN)/cornn demo --overwrite

picture: .venv/.installed
	$(BIN)/python docs/draw_picture.py

test: .venv/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile

# On Linux this downloads several GB, since PyPI's torch comes with CUDA.
test-oldest:
	$(PYTHON) -m venv build/oldest
	build/oldest/bin/python -m pip install --quiet --constraint constraints-oldest.txt --editable ".[dev]"
	OMP_NUM_THREADS=1 build/oldest/bin/python -m pytest --numprocesses 2 --dist loadfile

reference: .venv/.installed
	$(BIN)/python docs/build_reference.py

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy does not follow package-dir, so it is given the three folders as they stand once installed.
typecheck: .venv/.installed-dev
	rm -rf build/typecheck && mkdir -p build/typecheck
	cp -Rp cornn_lightning build/typecheck/
	cp -Rp callbacks datamodules build/typecheck/cornn_lightning/
	cd build/typecheck && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache cornn_lightning

benchmark: .venv/.installed-dev
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable .
	$(LINK_SOURCES)
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable ".[dev,spikeinterface]"
	$(LINK_SOURCES)
	touch $@ .venv/.installed

# uv is taken from the PATH if it is there, and is otherwise installed into .tools/.
UV := $(shell command -v uv 2>/dev/null || echo .tools/bin/uv)
BIN := .venv/bin
SUITESPARSE := $(wildcard /usr/include/suitesparse/cholmod.h /opt/homebrew/include/suitesparse/cholmod.h)
EXTRAS := --extra distributed --extra sklearn --extra bayes --extra sql --extra sparse-lite
# A prefix for the tests that start Ray, such as a network namespace.
ISOLATE ?=

.PHONY: demo quick test install sync lint docs gallery lock reference suitesparse uv

demo: uv
	$(UV) sync --inexact
	$(BIN)/jaxgam fit "Ozone ~ s(Solar.R) + te(Wind, Temp)" examples/airquality.csv \
		--family "Gamma(link=log)" --plot demo.png
	@echo "The plot is in demo.png."

PYTEST := JAXGAM_NUM_THREADS=2 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal
QUICK := tests/models/test_fits.py tests/models/test_groups.py tests/models/test_textbook.py tests/core/test_driver.py \
	tests/core/test_engine.py tests/formula tests/smooths/test_bases.py tests/effects tests/inference

# It installs only if that has never been done.
quick: $(if $(wildcard $(BIN)/pytest),,install)
	$(PYTEST) $(QUICK)

test: install
	$(PYTEST) -m "not ray and not stan"
	$(ISOLATE) $(BIN)/pytest -q -m ray tests/distributed

# A second make reads the headers again, after suitesparse has had its chance to install them.
install: uv suitesparse
	@$(MAKE) --no-print-directory sync

sync:
	$(UV) sync --inexact --all-groups $(EXTRAS) $(if $(SUITESPARSE),--extra sparse)
	$(BIN)/python -m compileall -q src packages/*/src
	$(if $(SUITESPARSE),,@echo "SuiteSparse's headers are missing, so the sparse path is tested on SuperLU alone.")

suitesparse:
ifeq ($(SUITESPARSE),)
	-@if [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; then \
		apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends libsuitesparse-dev; fi
endif

uv:
	@test -x $(UV) || { python3 -m venv .tools && .tools/bin/pip install --quiet uv; }

lint:
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs:
	$(BIN)/mkdocs build --strict --quiet

gallery:
	MPLBACKEND=Agg $(BIN)/python tests/manual.py

# requirements.lock has every version and hash of uv.lock, without the registry's address.
lock: uv
	$(UV) export --quiet --all-extras --all-groups --no-emit-workspace --no-header --output-file requirements.lock

# Records R's answers again. It needs R with mgcv, lme4, glmmTMB, lmerTest, emmeans, car, nlme, survival, scam, qgam and jsonlite.
reference:
	cd tests/reference && for script in data.R bases.R fits.R formulas.R options.R effects.R groups.R parts.R terms.R constrained.R; do Rscript $$script || exit 1; done

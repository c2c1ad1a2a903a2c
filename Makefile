# The versions for which every dependency has wheels. On a later one, biscuit-python needs Rust.
PYTHONS := 3.13 3.12 3.11
IS_SUPPORTED := -c 'import sys; sys.exit("%d.%d" % sys.version_info[:2] not in "$(PYTHONS)".split())'
PYTHON ?= $(shell for python in python3 $(PYTHONS:%=python%); do \
	$$python $(IS_SUPPORTED) 2>/dev/null && echo $$python && break; done)
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet $(PIP_FLAGS) --constraint constraints.txt --editable
BUILD_INPUTS := pyproject.toml setup.py constraints.txt $(wildcard coding/reknit_coding/native/*)
PROTOS := $(wildcard protos/reknit_protos/*.proto)
STUBS_OUT ?= protos
COMPOSE ?= $(shell docker compose version >/dev/null 2>&1 && echo docker compose || echo docker-compose)
COMPOSE_PROJECT ?= reknit
COMMA := ,
# OVERLAY=postgres adds deploy/compose.postgres.yaml. Give it to every compose target, or to none.
OVERLAY ?=
CLUSTER := $(COMPOSE) --project-name $(COMPOSE_PROJECT) --file deploy/compose.yaml \
	$(OVERLAY:%=--file deploy/compose.%.yaml)
COORDINATORS := coordinator:8201$(if $(filter postgres,$(OVERLAY)),$(COMMA)coordinator-2:8201)
ADMIN := $(CLUSTER) run --rm -T --no-deps init
IN_CLUSTER := --dir /cluster --coordinator $(COORDINATORS)
CLIENT_ENV ?= .reknit/client.env
export REKNIT_PORT ?= 8200
# docker-compose 1.29 gives up on a busy engine after 60 s.
export COMPOSE_HTTP_TIMEOUT ?= 300
# Tests start hundreds of processes, which must not each compile the source.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install test test-slow test-simulation test-packaging test-node-vault test-containers \
	test-postgres test-deploy test-console test-peers test-kernels test-upgrade lint stubs \
	check-stubs bench docs compose-up compose-profile compose-replace compose-down compose-destroy

demo: install
	$(BIN)/reknit demo

install: $(VENV)/.installed

# Many tests wait, so there are more workers than a small machine has cores.
test: $(VENV)/.installed-test
	$(BIN)/pytest --numprocesses 3 --dist loadfile

test-slow: $(VENV)/.installed-test
	$(BIN)/pytest --numprocesses 3 --dist loadfile -m slow

SEEDS ?= 200
test-simulation: $(VENV)/.installed-test
	$(BIN)/pytest --numprocesses 2 -m simulation
	$(BIN)/python -m tests.simulation --count $(SEEDS)

test-packaging: $(VENV)/.installed-test
	$(BIN)/pytest -m packaging

test-node-vault: $(VENV)/.installed-test
	$(BIN)/pytest -m npm

test-postgres: $(VENV)/.installed-test
	$(BIN)/pytest -m postgres

test-upgrade: $(VENV)/.installed-test
	$(BIN)/pytest -m upgrade

test-deploy: $(VENV)/.installed-dev
	$(BIN)/pytest -m deploy

# SCREENSHOTS=FOLDER keeps a picture of every page.
test-console: $(VENV)/.installed-dev
	$(BIN)/pytest -m browser

# docs/development.md says how to install the programs that these tests need on PATH.
test-peers: $(VENV)/.installed-dev
	$(BIN)/pytest -m peers

test-containers: $(VENV)/.installed-test
	$(BIN)/pytest -m containers

# On x86-64 Debian, it needs the packages valgrind, libsimde-dev, gcc-aarch64-linux-gnu,
# libc6-dev-arm64-cross and qemu-user.
test-kernels:
	mkdir -p build
	$(CC) -O3 -DWITH_VALGRIND tests/native/check.c -o build/check-timing
	valgrind --quiet --error-exitcode=1 build/check-timing
	$(CC) -O3 -mavx2 -DEMULATE_GFNI tests/native/check.c -o build/check-gfni
	build/check-gfni
	aarch64-linux-gnu-gcc -O3 -static tests/native/check.c -o build/check-neon
	qemu-aarch64 build/check-neon

# BENCH="etcd tahoe" runs some. Tahoe-LAFS gets an environment of its own; without it, the rest run.
TAHOE := build/tahoe/bin/tahoe
bench: $(VENV)/.installed-test
	-test -x $(TAHOE) || { $(PYTHON) -m venv build/tahoe && \
		build/tahoe/bin/pip install --quiet tahoe-lafs==1.20.0; }
	TAHOE=$(TAHOE) $(BIN)/python -m benchmarks $(BENCH)

docs: install
	$(BIN)/reknit codes advise --nodes 5 --survive 2 --hide 1 --plot docs/tradeoff.svg

lint: $(VENV)/.installed-dev check-stubs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

stubs: $(VENV)/.installed-dev
	$(BIN)/python -m grpc_tools.protoc -Iprotos --python_out=$(STUBS_OUT) --pyi_out=$(STUBS_OUT) $(PROTOS)

check-stubs: $(VENV)/.installed-dev
	fresh=$$(mktemp -d) && trap 'rm -r "$$fresh"' EXIT && $(MAKE) -s stubs STUBS_OUT="$$fresh" && \
	diff -x '*.proto' -x '__*' -x py.typed "$$fresh/reknit_protos" protos/reknit_protos

compose-up:
	$(CLUSTER) build init
	$(CLUSTER) up --detach
	$(CLUSTER) exec -T gateway reknit gateway probe --all-nodes --wait 120
	umask 077 && mkdir -p $(dir $(CLIENT_ENV)) && \
	token=$$($(CLUSTER) run --rm -T --no-deps --entrypoint cat init /cluster/admin/admin.token) && \
	printf 'REKNIT_ADDR=http://127.0.0.1:%s\nREKNIT_TOKEN=%s\n' $(REKNIT_PORT) "$$token" >$(CLIENT_ENV)
	@echo "Reknit is ready at http://127.0.0.1:$(REKNIT_PORT). The admin token is in $(CLIENT_ENV)."
	@echo "The cluster has one admin, whose keys on this host can read every secret."

# For example: make compose-profile PROFILE=fast=mbr:n=5,need=3,hide=2,helpers=4
compose-profile:
	$(ADMIN) profile add '$(PROFILE)' $(IN_CLUSTER)

# For example: make compose-replace NODE=node-2
compose-replace:
	$(ADMIN) node replace '$(NODE)' $(IN_CLUSTER)

compose-down:
	$(CLUSTER) down

# Also removes the volumes, and with them every secret.
compose-destroy:
	$(CLUSTER) down --volumes

$(BIN)/python:
	@test -n '$(PYTHON)' || { echo 'error: Reknit needs one of Python $(sort $(PYTHONS)) on PATH'; \
		echo 'hint: install one, or name it with PYTHON=/path/to/python'; exit 1; } >&2
	@$(PYTHON) $(IS_SUPPORTED) || echo 'warning: $(PYTHON) is none of Python $(sort $(PYTHONS)).' \
		'An earlier one cannot run Reknit, and a later one needs Rust to install it.' >&2
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: $(BUILD_INPUTS) | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/.installed-%: $(BUILD_INPUTS) | $(BIN)/python
	$(INSTALL) '.[$*]'
	touch $@ $(VENV)/.installed

# `make help` lists the targets. Run make as yourself: the steps that need root
# call sudo.

PREFIX   ?= /usr/local
DESTDIR  ?=
ARCHES   ?= amd64 arm64 arm mips mipsle
KERNELS  ?= stable newest
ROUTERS  ?= arm mips
FUZZTIME ?= 30s
ifndef VERSION
VERSION  := $(shell scripts/version)
endif

PROGRAMS := acnsd acns-agent acnslab

# sudo's PATH lacks the directory that Go is usually unpacked to.
export PATH := $(PATH):/usr/local/go/bin:/usr/sbin:/sbin
export VERSION

# The builds, vet and the linter use the same settings, and so share one cache.
STATIC := CGO_ENABLED=0 GOFLAGS="$$(go env GOFLAGS) -trimpath"

.PHONY: build demo test test-package test-vm test-small test-routers compare vm-deps lint fuzz \
	generate check-generated check-api cross install uninstall package clean help
.NOTPARALLEL:

build: ## Build the three programs into bin/
	scripts/build bin

demo: build ## Run a household's programs without acnsd and with it
	scripts/as-root bin/acnslab demo household $(ARGS)

test: build ## Run the tests under the race detector (PKG=./config ARGS='-run X')
	scripts/install-deps test
	scripts/test '$(or $(PKG),./...)' $(ARGS)

test-package: build ## Try the .deb files, `make install` and the package for OpenWrt
	scripts/install-deps test package
	scripts/package $$(go env GOARCH) mips
	scripts/build dist/linux-mipsle mipsle
	scripts/test ./integration -tags packaging -run '^TestInstalled' $(ARGS)

test-vm: vm-deps ## Run the integration tests on Debian's KERNELS under QEMU
	scripts/install-deps test
	failed=0; for kernel in $(KERNELS); do bin/acnslab vm test --kernel $$kernel $(ARGS) || failed=1; done; exit $$failed

test-small: vm-deps ## Run acnsd in 128 MB and without BTF under QEMU
	$(STATIC) ACNS_BIN_DIR="$(CURDIR)/bin" go test -tags guest -count=1 -v ./integration/small -run ASmallRouter $(ARGS)

test-routers: ## Run the packaged acnsd on the 32-bit ROUTERS under QEMU, and count its instructions
	scripts/install-deps routers
	failed=0; for arch in $(ROUTERS); do \
		scripts/build dist/linux-$$arch $$arch acnsd && $(STATIC) ACNS_BIN_DIR="$(CURDIR)/dist/linux-$$arch" \
		go test -tags guest -count=1 -timeout 2h -v ./integration/small -kernel $$arch $(ARGS) || failed=1; \
	done; exit $$failed

compare: vm-deps ## Compare with CAKE, fq_codel and BBR under QEMU
	bin/acnslab compare --vm $(ARGS)

vm-deps: build
	scripts/install-deps vm

lint: ## Run go vet, golangci-lint and shellcheck
	scripts/install-deps lint
	$(STATIC) go vet -tags packaging,guest ./...
	$(STATIC) scripts/tool golangci-lint run
	$(STATIC) go vet -C integration/netstack
	shellcheck .ci/run scripts/* packaging/deb/* packaging/ipk/* packaging/openwrt/acnsd/files/*.init

fuzz: ## Run each fuzz target for FUZZTIME
	scripts/fuzz $(FUZZTIME) $(or $(PKG),./...)

generate: ## Compile the BPF C into the committed objects
	scripts/install-deps bpf
	$(STATIC) scripts/generate

check-generated: ## Check that the committed BPF objects match their source
	scripts/install-deps bpf
	$(STATIC) scripts/check-generated

check-api: ## Check that the Go API is compatible with every recorded release
	$(STATIC) scripts/check-api

cross: ## Build static binaries for ARCHES into dist/linux-ARCH/
	for arch in $(ARCHES); do scripts/build dist/linux-$$arch $$arch || exit; done

package: build ## Build binaries, .deb and .ipk files for ARCHES into dist/
	scripts/package $(ARCHES)

install: build ## Install under DESTDIR and PREFIX
	scripts/install install '$(DESTDIR)' '$(PREFIX)' $(PROGRAMS)

uninstall: ## Remove what install put there
	scripts/install uninstall '$(DESTDIR)' '$(PREFIX)' $(PROGRAMS)

clean: ## Remove binaries, packages and downloaded tools
	rm -rf bin dist .cache

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "%-16s %s\n", $$1, $$2 }' Makefile

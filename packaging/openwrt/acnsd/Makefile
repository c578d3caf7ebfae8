# acnsd for OpenWrt's SDK, which makes an .ipk or an .apk as its release needs.
# The feed is this checkout: src-link acns /path/to/acns/packaging/openwrt
#
# It compiles with the Go on PATH, since a release's own may be too old.

include $(TOPDIR)/rules.mk

ACNS_TOP:=$(realpath $(dir $(realpath $(CURDIR)/Makefile))../../..)
ACNS_VERSION:=$(shell $(ACNS_TOP)/scripts/version)

PKG_NAME:=acnsd
# apk writes 1.2.0~rc1+git<time>.<hash> as 1.2.0_rc1_git<time>.
PKG_VERSION:=$(shell echo '$(ACNS_VERSION)' | sed -E 's/\+git([0-9]+).*/_git\1/; s/\+.*//; s/~/_/')
PKG_RELEASE:=1
PKG_LICENSE:=MIT

include $(INCLUDE_DIR)/package.mk

ACNS_GOARCH:=$(patsubst aarch64,arm64,$(patsubst x86_64,amd64,$(patsubst mipsel,mipsle,$(ARCH))))
# Go's linker has stripped the binary already.
RSTRIP:=:

define Package/acnsd
  SECTION:=net
  CATEGORY:=Network
  TITLE:=ACNS router daemon
  DEPENDS:=@(aarch64||arm||mips||mipsel||x86_64) +kmod-ifb +kmod-nf-conntrack-netlink +kmod-nft-fib +kmod-nft-netdev +kmod-nft-queue +kmod-sched-bpf +kmod-sched-core
endef

define Package/acnsd/description
  Keeps a slow link full, its queue short and its shares fair.
endef

define Package/acnsd/conffiles
/etc/acns/router.yaml
endef

define Build/Compile
	VERSION='$(ACNS_VERSION)' GOARM=$(if $(CONFIG_SOFT_FLOAT),5,6) \
		$(ACNS_TOP)/scripts/build $(PKG_BUILD_DIR) $(ACNS_GOARCH) acnsd
endef

define Package/acnsd/install
	$(ACNS_TOP)/scripts/stage-openwrt $(PKG_BUILD_DIR)/acnsd $(1)
endef

$(eval $(call BuildPackage,acnsd))

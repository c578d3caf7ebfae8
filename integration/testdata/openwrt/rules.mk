# Stands in for the SDK, with package.mk.
INCLUDE_DIR := $(TOPDIR)/include

# Compiles a package, installs it under ROOT, and prints its version and needs.
define BuildPackage
$(eval $(Package/$(1)))
package:
$(Build/Compile)
$(call Package/$(1)/install,$(ROOT))
	@echo "version $(PKG_VERSION)"
	@echo "needs $(filter +%,$(DEPENDS))"
endef

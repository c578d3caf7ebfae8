# scripts/package runs nfpm on this file, in a directory where it has staged root/.
name: acnslab
arch: ${DEB_ARCH}
version: ${VERSION}
version_schema: none
maintainer: ${MAINTAINER}
section: net
priority: optional
license: MIT
description: |
  ACNS demo and experiments
  Runs traffic through the ACNS daemons in network namespaces of its own, and
  reports on it. Includes a Wireshark dissector.
contents:
  - {src: root/usr, dst: /usr, type: tree}
depends:
  - acnsd (= ${VERSION})
  - acns-agent (= ${VERSION})

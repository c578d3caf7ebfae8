# scripts/package runs nfpm on this file, in a directory where it has staged root/.
name: acns-agent
arch: ${DEB_ARCH}
version: ${VERSION}
version_schema: none
maintainer: ${MAINTAINER}
section: net
priority: optional
license: MIT
description: |
  ACNS host agent
  Makes the TCP connections of unmodified programs ask ACNS routers for commands
  and obey them. Needs Linux 6.6 or later.
contents:
  - {src: root/usr, dst: /usr, type: tree}
  - {dst: /etc/acns, type: dir}
scripts:
  postinstall: postinst
  preremove: prerm
  postremove: postrm
depends: [systemd | systemd-standalone-sysusers | passwd]

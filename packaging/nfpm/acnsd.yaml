# scripts/package runs nfpm on this file, in a directory where it has staged root/.
name: acnsd
arch: ${DEB_ARCH}
version: ${VERSION}
version_schema: none
maintainer: ${MAINTAINER}
section: net
priority: optional
license: MIT
description: |
  ACNS router daemon
  Keeps a bottleneck full and its queue short, and shares it by flow age and
  priority, by steering TCP through its receive window. Hosts need no change.
contents:
  - {src: root/usr, dst: /usr, type: tree}
  - {dst: /etc/acns, type: dir}
scripts:
  postinstall: postinst
  preremove: prerm
  postremove: postrm
depends: [systemd | systemd-standalone-sysusers | passwd]

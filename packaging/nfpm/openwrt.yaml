# scripts/package runs nfpm on this file, in a directory where it has staged root/.
name: acnsd
arch: ${IPK_ARCH}
version: ${VERSION}
version_schema: none
maintainer: ${MAINTAINER}
section: net
license: MIT
description: Keeps a slow link full, its queue short and its shares fair.
contents:
  - {src: root/usr, dst: /usr, type: tree}
  - {src: root/lib, dst: /lib, type: tree}
  - {src: root/etc/init.d/acnsd, dst: /etc/init.d/acnsd}
  - {src: root/etc/acns/router.yaml, dst: /etc/acns/router.yaml, type: config|noreplace}
scripts:
  postinstall: postinst
  preremove: prerm
depends: [kmod-ifb, kmod-nf-conntrack-netlink, kmod-nft-fib, kmod-nft-netdev, kmod-nft-queue, kmod-sched-bpf, kmod-sched-core]

version: 1
description: A 6 MB transfer through hops that clear or drop the ACNS bits, against plain TCP on a clean path S
duration: 12s
warmup: 0s
flows:
  - {name: transfer, size: 6MB} # the receiver checks every byte
cases:
  - {name: plain, queue: fifo}
  - {name: clear-ecn, link: {meddle: clear-ecn}}
  - {name: clear-ip-cmt, link: {meddle: clear-ip-cmt}}
  - {name: clear-tcp-cmt, link: {meddle: clear-tcp-cmt}}
  - {name: drop-syn, link: {meddle: drop-syn}}
  - {name: drop-data, link: {meddle: drop-data}}
  - {name: lan-clear-ecn, link: {meddle: clear-ecn, meddle_on: lan}}
  - {name: lan-clear-ip-cmt, link: {meddle: clear-ip-cmt, meddle_on: lan}}
targets:
  - case: &meddled [clear-ecn, clear-ip-cmt, clear-tcp-cmt, drop-syn, drop-data, lan-clear-ecn, lan-clear-ip-cmt]
    metric: goodput
    flow: transfer
    over: {case: plain}
    min: 0.75
  - {case: *meddled, metric: unfinished, max: 0}

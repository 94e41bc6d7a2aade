# Every key that the first release reads. Later releases must read this file as it is.
destination: {nsid: 1, slba: 0x100}
format: 2
fua: true
limited_retry: yes
ranges:
  - {slba: 1, count: 5}
  - {slba: 1_0, last: 13}
  - {nsid: 2, slba: 14h, nlb: 2, fco: true}
---
destination:
  nsid: 3
  slba: 40
  ref_tag: 0x0a0b0c
  storage_tag: 0x5d
  app_tag: 0x1122
  app_tag_mask: 0x3344
prinfor: 0xf
prinfow: 8
stcr: true
stcw: false
dtype: 1
dspec: 0x5566
ranges:
  - &checked {slba: 2, count: 9, ref_tag: 2, storage_tag: 0, app_tag: 0x7700, app_tag_mask: 0xff}
  - {<<: *checked, slba: 16, count: 5, ref_tag: 16}
---
# This overwrites the first copy's sources, so a resumed run must not repeat that.
destination: {nsid: 1, slba: 0, cetype: 1, cev: 0x99}
pi: replace
ranges:
  - {nsid: 2, slba: 0, count: 16, cetype: 2, cev: 0x88}

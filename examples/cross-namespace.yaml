# Three copies, run in order and all checked before the first is sent.

# Gather blocks of two namespaces. That takes format 2h, which nvmecopy enables for the job.
destination: {nsid: 1, slba: 20000}
ranges:
  - {nsid: 2, slba: 0, count: 600}
  - {slba: 64, count: 600}
---
# Namespace 3 has protection information and namespace 1 has none, so it is inserted...
destination: {nsid: 3, slba: 20000, app_tag: 0x1234}
ranges:
  - {nsid: 1, slba: 20000, count: 8}
---
# ...and here it is checked and stripped.
destination: {nsid: 2, slba: 20000}
ranges:
  - {nsid: 3, slba: 20000, count: 8, app_tag: 0x1234}

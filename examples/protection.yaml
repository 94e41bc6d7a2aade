# Namespace 6 of the default simulator is Type 1, with the 64b guard and an 18-bit storage tag.
# The source's tags are checked. The copy gets new PI: these tags, and its own LBAs.
destination: {nsid: 6, slba: 5000, app_tag: 0xbeef, storage_tag: 0x2a}
ranges:
  - {slba: 16, count: 4, app_tag: 0, storage_tag: 0}

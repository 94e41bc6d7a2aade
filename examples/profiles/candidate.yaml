# The drive of docs/qualifying.md. Its fault shows only after a power cut.
firmware: 2.0-rc1
lies: [copy-ignores-fua]
namespaces:
  - {size: 65536}
  - {size: 65536}

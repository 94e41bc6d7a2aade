# Tight limits, so that even a small job is split.
model: Small drive
formats: [0, 1, 2, 3]
mssrl: 16     # blocks in one range
mcl: 64       # blocks in one command
msrc: 3       # 0's based, as in Identify: four ranges
namespaces:
  - {size: 65536, block: 512}
  - {size: 65536, block: 512, metadata: 8, pi_type: 1}
  - {size: 0x1_0000_0000_0000, block: 4096, metadata: 16, pi_type: 1, guard: 64, sts: 18}

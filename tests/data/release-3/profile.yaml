base: ceph
model: Release 3
mssrl: 4
mcl: 4
lies: [hides-format-2, copy-ignores-reservations]
faults:
  - {kind: replace-namespace, nsid: 2, command: compare}
  - {kind: late, command: write-zeroes, ms: 0}
namespaces:
  - {size: 2048, pattern: 1024}
  - {size: 256, pattern: 0, reservation: write-exclusive}

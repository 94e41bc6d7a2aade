base: one-range
model: Release 2
vid: 0x1234
ssvid: 0x5678
ieee: 0x0a0b0c
nqn: nqn.2026-01.org.example:release-2
lba_formats: own
id_ctrl: {rab: 5}
lies: [no-dnr]
anatt: 7
ana: [{nsid: 2, state: inaccessible}]
mssrl: 4
mcl: 4
namespaces:
  - {size: 256, pattern: 32, id_ns: {fpi: 0x80}}
  - {size: 256, pattern: 0}

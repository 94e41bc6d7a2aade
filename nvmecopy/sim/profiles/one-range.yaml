# A target that takes one range a command, in descriptor format 0h, as SPDK's does.
model: nvmecopy simulator, one range
formats: [0]
elbas: false
mdts: 5
mssrl: 65535
mcl: 65535
msrc: 0
namespaces:
  - {nsid: 1, block: 512}
  - {nsid: 2, block: 4096}

# A drive from before TP4068 and TP4130: Copy within one namespace, in descriptor format 0h, with
# the 16b guard only, and with each range written by itself.
model: nvmecopy simulator, TP4065 only
version: 1.4
formats: [0]
nvmcsa: false
elbas: false
mssrl: 128
mcl: 128
msrc: 127
namespaces:
  - {nsid: 1, block: 512}
  - {nsid: 2, block: 512}
  - {nsid: 3, block: 512, metadata: 8, pi_type: 1}
  - {nsid: 4, block: 4096}

# Ceph's NVMe-oF gateway, as its source describes it. It is a fork of SPDK, from which the rest of
# the Identify data is taken. It advertises 21 ranges in format 0h and copies only the first, and it
# carries out format 2h without advertising it.
base: spdk
model: Ceph bdev Controller
msrc: 20
mssrl: 32767
mcl: 32767
lies:
  - first-range-only
  - hides-format-2
  - copy-ignores-fua
  - ignores-copy-lengths
  - out-of-range-is-internal
  - no-dnr
id_ns: {nsfeat: 0x12, mc: 0, dpc: 0, rescap: 0xfe, nvmcap: 0, endgid: 0}
namespaces:
  - {size: 524288, block: 512}
  - {size: 524288, block: 512}
  - {size: 65536, block: 4096}

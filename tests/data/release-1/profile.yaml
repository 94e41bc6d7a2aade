# Every key that the first release reads. Later releases must read this file as it is.
model: Release 1
serial: R1
firmware: 1.2.3
version: 2.0
mdts: 5
formats: [0, 1, 2]
tag_order: little
nvmcsa: true
elbas: true
awun: 3
awupf: 1
fast_copy: [{source: 2, destination: 1}]
fast_copy_dnr: false
source_namespaces: 2
without: [write-uncorrectable]
mssrl: 8
mcl: 32
msrc: 5
lba_formats:
  - {block: 512}
  - {block: 4096, metadata: 24, guard: 64, sts: 18}
namespaces:
  - nsid: 1
    size: 0x1_0000_0000_0000
    pattern: 16
    read_only: [{slba: 2, count: 3}]
    dlfeat: 0x0a
    mam: true
    nawun: 15
    nawupf: 7
    nabsn: 31
    nabspf: 63
    nabo: 2
    noiob: 64
    npwg: 1
    npwa: 2
    npdg: 3
    npda: 4
    nows: 5
  - {size: 100, block: 4096, metadata: 24, extended: true, pi_type: 2, guard: 64, sts: 18,
     lbstm: 0xff, pi_position: first, mssrl: 4}
  - {size: 64, block: 4096, zones: {size: 16, capacity: 12, max_open: 2, max_active: 3,
     read_across: true}}
  - {size: 8, write_protected: true, reservation: exclusive-access}
  - {nsid: 9, command_set: key-value}
faults:
  - {kind: unreadable, nsid: 1, lba: 10, count: 2}
  - {kind: flip-bit, nsid: 2, lba: 9, bit: 3}
  - {kind: status, command: copy, nth: 5, times: always, status: 0x281, dnr: true, range: 1,
     out_of_order: true}
  - {kind: delay, command: sanitize, ms: 5}
  - {kind: corrupt, nth: 90, block: 1, bit: 2}
  - {kind: power-loss, nth: 99, block: 4, lose_cache: true}

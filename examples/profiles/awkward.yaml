# A drive on which much can go wrong, for trying a job's error paths.
model: Awkward drive
fast_copy:
  - {source: 1, destination: 1}
namespaces:
  - nsid: 1
    read_only: [{slba: 0, count: 2048}]
    nawupf: 7
    nabspf: 7
    mam: true
  - {nsid: 2, reservation: write-exclusive}
  - {nsid: 3, size: 8192, zones: {size: 1024, capacity: 1000, max_open: 2}}
  - {nsid: 4, command_set: key-value}
faults:
  - {kind: unreadable, nsid: 1, lba: 300}
  - {kind: status, status: 0x082, nth: 2}

# The NVMe/TCP target of SPDK 26.05. Its Copy moves metadata as it is and reports success, whatever
# the command asks for. Read and Write ignore PRACT, but do make the checks.
model: SPDK bdev Controller
firmware: "26.05"
vid: 0x8086
ssvid: 0x8086
ieee: 0x5cd2e4
nqn: nqn.2016-06.io.spdk:cnode1
formats: [0]
nvmcsa: false
elbas: false
mdts: 5
mssrl: 65535
mcl: 65535
msrc: 0
dlfeat: 0
lba_formats: own
lies:
  - copy-ignores-pract
  - copy-ignores-checks
  - copy-ignores-fua
  - copy-ignores-reservations
  - io-ignores-pract
  - ignores-copy-lengths
  - ignores-guard-format
  - ignores-lbafee
  - short-descriptors
  - out-of-range-is-internal
  - no-dnr
id_ctrl: {rab: 6, cmic: 3, oaes: 0x100, ctratt: 1, oacs: 0, elpe: 127, tnvmcap: 0, kas: 100,
  sanicap: 0, endgidmax: 0, maxcmd: 128, nn: 32, oncs: 0x12d, fuses: 1, vwc: 5, nwpc: 0,
  sgls: 0x100005, ioccsz: 260, iorcsz: 1, msdbd: 1}
id_ns: {nsfeat: 0x12, mc: 1, dpc: 1, rescap: 0xfe, nvmcap: 0, endgid: 0}
namespaces:
  - {size: 65536, block: 512, metadata: 8, extended: true, pi_type: 1, nows: 255}
  - {size: 8192, block: 4096, metadata: 16, extended: true, pi_type: 1, guard: 32, lbstm: 0,
    nows: 31, nvm_id_ns: {pic: 1}}
  - {size: 8192, block: 4096, metadata: 16, extended: true, pi_type: 1, guard: 64,
    nows: 31, nvm_id_ns: {pic: 1}}
  - {size: 524288, block: 512, nows: 255, id_ns: {mc: 0, dpc: 0}}
  - {size: 65536, block: 512, metadata: 64, extended: true, pi_type: 1, nows: 255}

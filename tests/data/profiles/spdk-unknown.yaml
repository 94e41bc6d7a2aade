# A product that is built on SPDK, and that nothing in its Identify data gives away.
base: spdk
model: Example Array
firmware: "1.0"
vid: 0x1234
ssvid: 0x1234
ieee: 0x123456
nqn: nqn.2026-01.org.example:array

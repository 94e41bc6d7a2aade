# Four source ranges, copied in order to the 170 blocks from LBA 10001.
destination: {nsid: 1, slba: 10001}
ranges:
  - {slba: 101, count: 50}        # count: the real number of blocks
  - {slba: 2300, last: 2399}      # last: inclusive
  - {slba: 0x14b, nlb: 9}         # nlb: the wire's 0's based value
  - {slba: 215, count: 10}

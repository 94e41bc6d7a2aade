"""The simulator as an NVMe/TCP target.

`server` listens, `connection` speaks PDUs, `fabric` admits hosts, and `association` and `discovery`
add to a simulated controller what only a fabric has.
"""

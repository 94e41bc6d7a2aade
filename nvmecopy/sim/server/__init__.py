"""The simulator as an NVMe/TCP target.

`listener` accepts connections, `connection` speaks PDUs, `fabric` admits hosts, `security` makes
them prove their keys, and `association` and `discovery` add to a simulated controller what only a
fabric has.
"""

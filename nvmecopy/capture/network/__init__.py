"""Packet captures: from a pcap file to NVMe/TCP commands."""

"""NVMe over Fabrics commands, and NVMe/TCP protocol data units (PDUs)."""

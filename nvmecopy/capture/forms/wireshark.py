"""Wireshark's text, which is only recognised: it leaves out a Copy's descriptors."""

from __future__ import annotations

import re

from nvmecopy.capture.forms.base import FormReader
from nvmecopy.capture.source.input import FatalInput


class WiresharkReader(FormReader):
    """Asks for the capture file, on meeting Wireshark's packet details or its list of packets."""

    MARK = re.compile(r"^nvm express (?:fabrics\b|\((?:cmd|cqe)\))|\snvme(?:/tcp)?\s+\d+\s+nvme")

    def read(self, text: str) -> bool:
        if "nvm" in text and self.MARK.search(text):
            raise FatalInput(
                f"line {self.lines.current.number}: this is Wireshark's text, which nvmecopy does "
                "not read. Save the packets as pcap or pcapng, and decode that file."
            )
        return False

"""Command opcodes and their names."""

from __future__ import annotations

from enum import IntEnum

FABRICS = 0x7F


class Io(IntEnum):
    """The opcodes of I/O commands."""

    FLUSH = 0x00
    WRITE = 0x01
    READ = 0x02
    WRITE_UNCORRECTABLE = 0x04
    COMPARE = 0x05
    WRITE_ZEROES = 0x08
    DATASET_MANAGEMENT = 0x09
    VERIFY = 0x0C
    RESERVATION_REGISTER = 0x0D
    RESERVATION_REPORT = 0x0E
    RESERVATION_ACQUIRE = 0x11
    IO_MANAGEMENT_RECEIVE = 0x12
    RESERVATION_RELEASE = 0x15
    CANCEL = 0x18
    COPY = 0x19
    IO_MANAGEMENT_SEND = 0x1D
    ZONE_MANAGEMENT_SEND = 0x79
    ZONE_MANAGEMENT_RECEIVE = 0x7A
    ZONE_APPEND = 0x7D


class Admin(IntEnum):
    """The opcodes of admin commands."""

    DELETE_IO_SQ = 0x00
    CREATE_IO_SQ = 0x01
    GET_LOG_PAGE = 0x02
    DELETE_IO_CQ = 0x04
    CREATE_IO_CQ = 0x05
    IDENTIFY = 0x06
    ABORT = 0x08
    SET_FEATURES = 0x09
    GET_FEATURES = 0x0A
    ASYNCHRONOUS_EVENT_REQUEST = 0x0C
    NAMESPACE_MANAGEMENT = 0x0D
    FIRMWARE_COMMIT = 0x10
    FIRMWARE_IMAGE_DOWNLOAD = 0x11
    DEVICE_SELF_TEST = 0x14
    NAMESPACE_ATTACHMENT = 0x15
    KEEP_ALIVE = 0x18
    DIRECTIVE_SEND = 0x19
    DIRECTIVE_RECEIVE = 0x1A
    VIRTUALIZATION_MANAGEMENT = 0x1C
    MI_SEND = 0x1D
    MI_RECEIVE = 0x1E
    CAPACITY_MANAGEMENT = 0x20
    LOCKDOWN = 0x24
    DOORBELL_BUFFER_CONFIG = 0x7C
    FORMAT_NVM = 0x80
    SECURITY_SEND = 0x81
    SECURITY_RECEIVE = 0x82
    SANITIZE = 0x84
    GET_LBA_STATUS = 0x86


_ABBREVIATIONS = {"IO": "I/O", "MI": "NVMe-MI"} | {
    word: word for word in ("SQ", "CQ", "NVM", "LBA")
}


def opcode_name(opcode: int, *, admin: bool = False) -> str:
    if opcode == FABRICS:
        return "Fabrics"
    try:
        words = (Admin if admin else Io)(opcode).name.split("_")
    except ValueError:
        vendors_from = 0xC0 if admin else 0x80
        return "Vendor Specific" if opcode >= vendors_from else "Reserved"
    return " ".join(_ABBREVIATIONS.get(word, word.title()) for word in words)


def sends_data(opcode: int) -> bool:
    """Whether the opcode's data, if any, goes from the host to the controller."""
    return bool(opcode & 1)


def returns_data(opcode: int) -> bool:
    return bool(opcode & 2)

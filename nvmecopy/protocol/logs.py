"""Log pages. The field names of the first three equal nvme-cli's JSON keys."""

from __future__ import annotations

from enum import IntEnum
from typing import Any

from nvmecopy.protocol.status import Status
from nvmecopy.protocol.wire import Wire, bit_names, bits, choice, flag, number, text, zero_based
from nvmecopy.text.wording import describe_bytes

DATA_UNIT = 512_000  # bytes


class Log(IntEnum):
    """Log page identifiers."""

    SUPPORTED = 0x00
    ERRORS = 0x01
    SMART = 0x02
    FIRMWARE_SLOTS = 0x03
    EFFECTS = 0x05
    ENDURANCE_GROUP = 0x09
    ANA = 0x0C
    LBA_STATUS = 0x0E
    SANITIZE = 0x81


_WARNINGS = bit_names(
    {
        0: "spare below threshold",
        1: "temperature",
        2: "reliability degraded",
        3: "read only",
        4: "volatile memory backup failed",
        5: "persistent memory read only",
    }
)


def _kelvin(value: int) -> str:
    return f"{value - 273} °C" if value else "not reported"


def _percent(value: int) -> str:
    return f"{value}%"


def _units(value: int) -> str:
    return describe_bytes(value * DATA_UNIT)


def _sensor(index: int) -> Any:
    return number(198 + 2 * index, 2, f"Temperature Sensor {index}", _kelvin)


class SmartLog(Wire):
    """SMART / Health Information, log 02h (TP4065a, Figure 194)."""

    SIZE = 512

    critical_warning: int = number(0, 1, "Critical Warning", _WARNINGS)
    temperature: int = number(1, 2, "Composite Temperature", _kelvin)
    avail_spare: int = number(3, 1, "Available Spare", _percent)
    spare_thresh: int = number(4, 1, "Available Spare Threshold", _percent)
    percent_used: int = number(5, 1, "Percentage Used", _percent)
    endurance_grp_critical_warning_summary: int = number(6, 1, "Group Warnings", _WARNINGS)
    data_units_read: int = number(32, 16, "Data Units Read", _units)
    data_units_written: int = number(48, 16, "Data Units Written", _units)
    host_read_commands: int = number(64, 16, "Host Read Commands")
    host_write_commands: int = number(80, 16, "Host Write Commands")
    controller_busy_time: int = number(96, 16, "Controller Busy Minutes")
    power_cycles: int = number(112, 16, "Power Cycles")
    power_on_hours: int = number(128, 16, "Power On Hours")
    unsafe_shutdowns: int = number(144, 16, "Unsafe Shutdowns")
    media_errors: int = number(160, 16, "Media and Data Integrity Errors")
    num_err_log_entries: int = number(176, 16, "Error Log Entries")
    warning_temp_time: int = number(192, 4, "Minutes at Warning Temperature")
    critical_comp_time: int = number(196, 4, "Minutes at Critical Temperature")
    temperature_sensor_1: int = _sensor(1)
    temperature_sensor_2: int = _sensor(2)
    temperature_sensor_3: int = _sensor(3)
    temperature_sensor_4: int = _sensor(4)
    temperature_sensor_5: int = _sensor(5)
    temperature_sensor_6: int = _sensor(6)
    temperature_sensor_7: int = _sensor(7)
    temperature_sensor_8: int = _sensor(8)
    thm_temp1_trans_count: int = number(216, 4, "Thermal Level 1 Transitions")
    thm_temp2_trans_count: int = number(220, 4, "Thermal Level 2 Transitions")
    thm_temp1_total_time: int = number(224, 4, "Seconds at Thermal Level 1")
    thm_temp2_total_time: int = number(228, 4, "Seconds at Thermal Level 2")

    def listed(self) -> dict[str, Any]:
        # A sensor that reads 0 is not there.
        fields = super().listed().items()
        return {name: value for name, value in fields if value or "_sensor_" not in name}


class ErrorEntry(Wire):
    """One entry of Error Information, log 01h."""

    SIZE = 64

    error_count: int = number(0, 8, "Error Count")
    sqid: int = number(8, 2, "Submission Queue ID")
    cmdid: int = number(10, 2, "Command ID")
    phase_tag: int = bits(12, 0, 0, "Phase Tag")
    status_field: int = bits(12, 15, 1, "Status", lambda value: str(Status.from_field(value)))
    parm_error_location: int = number(14, 2, "Parameter Error Location")
    lba: int = number(16, 8, "Logical Block Address")
    nsid: int = number(24, 4, "Namespace Identifier")
    vs: int = number(28, 1, "Vendor Specific Log Page")
    trtype: int = number(29, 1, "Transport Type")
    csi: int = number(30, 1, "Command Set Identifier")
    opcode: int = number(31, 1, "Opcode", hex=True)
    cs: int = number(32, 8, "Command Specific Information")
    trtype_spec_info: int = number(40, 2, "Transport Specific Information")
    log_page_version: int = number(63, 1, "Log Page Version")


class EnduranceGroupLog(Wire):
    """Endurance Group Information, log 09h (TP4065a, Figure 204). Data counts in 10^9 bytes."""

    SIZE = 512

    critical_warning: int = number(0, 1, "Critical Warning", _WARNINGS)
    endurance_group_features: int = number(1, 1, "Endurance Group Features")
    avl_spare: int = number(3, 1, "Available Spare", _percent)
    avl_spare_threshold: int = number(4, 1, "Available Spare Threshold", _percent)
    percent_used: int = number(5, 1, "Percentage Used", _percent)
    domain_identifier: int = number(6, 2, "Domain Identifier")
    endurance_estimate: int = number(32, 16, "Endurance Estimate")
    data_units_read: int = number(48, 16, "Data Units Read")
    data_units_written: int = number(64, 16, "Data Units Written")
    media_units_written: int = number(80, 16, "Media Units Written")
    host_read_cmds: int = number(96, 16, "Host Read Commands")
    host_write_cmds: int = number(112, 16, "Host Write Commands")
    media_data_integrity_err: int = number(128, 16, "Media and Data Integrity Errors")
    num_err_info_log_entries: int = number(144, 16, "Error Log Entries")
    total_end_grp_cap: int = number(160, 16, "Total Capacity")
    unalloc_end_grp_cap: int = number(176, 16, "Unallocated Capacity")


class FirmwareSlotLog(Wire):
    """Firmware Slot Information, log 03h, as far as its first slot."""

    SIZE = 512

    afi: int = number(0, 1, "Active Firmware Info")
    frs1: str = text(8, 8, "Firmware Revision for Slot 1")


class Effects(Wire):
    """One command's entry in Commands Supported and Effects, log 05h."""

    SIZE = 4

    csupp: bool = flag(0, 0, "Command Supported")
    lbcc: bool = flag(0, 1, "Logical Block Content Change")
    ncc: bool = flag(0, 2, "Namespace Capability Change")
    nic: bool = flag(0, 3, "Namespace Inventory Change")
    ccc: bool = flag(0, 4, "Controller Capability Change")
    cse: int = bits(0, 18, 16, "Command Submission and Execution")


class LbaStatusLog(Wire):
    """The header of LBA Status Information, log 0Eh. An element for each namespace follows."""

    SIZE = 16

    lslplen: int = number(0, 4, "Log Page Length")
    nlslne: int = number(4, 4, "Number of Namespace Elements")
    estulb: int = number(8, 4, "Estimate of Unrecoverable Logical Blocks")
    lsgc: int = number(14, 2, "Generation Counter")


class LbaStatusElement(Wire):
    """One namespace in log 0Eh. Its ranges follow."""

    SIZE = 16

    neid: int = number(0, 4, "Namespace Element Identifier")
    nlrd: int = number(4, 4, "Number of LBA Range Descriptors")
    ratype: int = number(8, 1, "Recommended Action Type")


class LbaStatusRange(Wire):
    """Blocks that log 0Eh advises the host to ask Get LBA Status about."""

    SIZE = 16

    rslba: int = number(0, 8, "Range Starting LBA")
    rnlb: int = number(8, 4, "Range Number of Logical Blocks", zero_based("block"))


class SanitizeLog(Wire):
    """Sanitize Status, log 81h."""

    SIZE = 512

    sprog: int = number(0, 2, "Sanitize Progress", default=0xFFFF)
    status: int = bits(2, 2, 0, "Sanitize Status", choice({0: "never sanitized", 1: "completed"}))
    passes: int = bits(2, 7, 3, "Overwrite Passes Completed")
    gde: bool = flag(2, 8, "Global Data Erased")
    scdw10: int = number(4, 4, "Sanitize Command Dword 10")

"""Identify Controller (CNS 01h). Field names equal nvme-cli's JSON keys."""

from __future__ import annotations

from enum import IntEnum
from typing import Any

from nvmecopy.protocol.commands.copy import describe_formats
from nvmecopy.protocol.wire import (
    Meaning,
    Uuid,
    Wire,
    array,
    bit_names,
    bits,
    choice,
    number,
    text,
    zero_based,
)

ANA_REPORTING = 1 << 3  # in CMIC
LBA_STATUS_NOTICES = 1 << 13  # in OAES, and in the Asynchronous Event Configuration
ELBAS = 1 << 15  # in CTRATT
MDTS_EXCLUDES_METADATA = 1 << 16  # in CTRATT
# MDTS counts in the controller's smallest page. Passthrough cannot read CAP, so take the least.
PAGE_SIZE = 4096


class Oncs(IntEnum):
    """The bits of Optional NVM Command Support."""

    COMPARE = 1 << 0
    WRITE_UNCORRECTABLE = 1 << 1
    DATASET_MANAGEMENT = 1 << 2
    WRITE_ZEROES = 1 << 3
    SAVE_AND_SELECT = 1 << 4
    RESERVATIONS = 1 << 5
    TIMESTAMP = 1 << 6
    VERIFY = 1 << 7
    COPY = 1 << 8
    NVMCSA = 1 << 9
    NVMAFC = 1 << 10


def _bits(*names: str) -> Meaning:
    return bit_names({bit: name for bit, name in enumerate(names) if name})


_ONCS = _bits(
    *("Compare", "Write Uncorrectable", "Dataset Management", "Write Zeroes", "Save and Select"),
    *("Reservations", "Timestamp", "Verify", "Copy", "single Copy atomicity (NVMCSA)"),
    *("all copies are fast (NVMAFC)", "maximum Write Zeroes with deallocate", "namespace zeroes"),
)
_CTRATT = _bits(
    *("128-bit host identifier", "non-operational power state permissive mode", "NVM sets"),
    *("read recovery levels", "endurance groups", "predictable latency", "traffic keeps alive"),
    *("namespace granularity", "SQ associations", "UUID list", "multi-domain"),
    *("fixed capacity management", "variable capacity management", "delete endurance group"),
    *("delete NVM set", "extended LBA formats (ELBAS)", "MDTS excludes metadata"),
    *("HMB restriction", "reservations and host identifier", "flexible data placement"),
)
_OACS = _bits(
    *("Security", "Format NVM", "Firmware", "Namespace Management", "Self-test", "Directives"),
    *("NVMe-MI", "Virtualization", "Doorbell Buffer Config", "Get LBA Status", "Lockdown"),
)
_CMIC = _bits("several ports", "several controllers", "virtual function", "ANA reporting")
_LPA = _bits(
    *("SMART per namespace", "effects log", "extended Get Log Page", "telemetry"),
    *("persistent event log", "supported log pages", "telemetry data area 4"),
)
_FNA = _bits(
    "format applies to all", "erase applies to all", "cryptographic erase", "no broadcast format"
)


def _version(value: int) -> str:
    if not value:
        return "not reported"
    return f"NVMe {value >> 16}.{value >> 8 & 0xFF}.{value & 0xFF}"


def _transfer(value: int) -> str:
    return f"{4 << value} KiB with 4 KiB pages" if value else "no limit"


def _celsius(value: int) -> str:
    return f"{value - 273} °C" if value else "not reported"


def _entry_size(value: int) -> str:
    return f"{1 << (value & 15)} to {1 << (value >> 4)} bytes"


class PowerState(Wire):
    """One power state descriptor."""

    SIZE = 32

    max_power: int = number(0, 2, "Maximum Power")
    max_power_scale: int = bits(3, 0, 0, "Maximum Power Scale")
    non_operational_state: int = bits(3, 1, 1, "Non-Operational State")
    entry_lat: int = number(4, 4, "Entry Latency")
    exit_lat: int = number(8, 4, "Exit Latency")
    read_tput: int = bits(12, 4, 0, "Relative Read Throughput")
    read_lat: int = bits(13, 4, 0, "Relative Read Latency")
    write_tput: int = bits(14, 4, 0, "Relative Write Throughput")
    write_lat: int = bits(15, 4, 0, "Relative Write Latency")
    idle_power: int = number(16, 2, "Idle Power")
    idle_scale: int = bits(18, 7, 6, "Idle Power Scale")
    active_power: int = number(20, 2, "Active Power")
    active_power_work: int = bits(22, 2, 0, "Active Power Workload")
    active_scale: int = bits(22, 7, 6, "Active Power Scale")
    emerg_power_fail_recover_time: int = number(23, 1, "Power Fail Recovery Time")
    emerg_power_fail_recover_scale: int = bits(26, 3, 0, "Power Fail Recovery Time Scale")
    force_quiesce_vault_time: int = number(24, 1, "Forced Quiescence Vault Time")
    force_quiesce_vault_scale: int = bits(26, 7, 4, "Forced Quiescence Vault Time Scale")
    emerg_power_fail_vault_time: int = number(25, 1, "Power Fail Vault Time")
    emerg_power_fail_vault_scale: int = bits(27, 3, 0, "Power Fail Vault Time Scale")

    def to_json(self) -> dict[str, Any]:
        # nvme-cli spells this one key with a hyphen.
        return {key.replace("non_", "non-"): value for key, value in super().to_json().items()}


class IdentifyController(Wire):
    """What a controller reports about itself and its subsystem."""

    SIZE = 4096

    vid: int = number(0, 2, "PCI Vendor ID", hex=True)
    ssvid: int = number(2, 2, "PCI Subsystem Vendor ID", hex=True)
    sn: str = text(4, 20, "Serial Number")
    mn: str = text(24, 40, "Model Number")
    fr: str = text(64, 8, "Firmware Revision")
    rab: int = number(72, 1, "Recommended Arbitration Burst")
    ieee: int = number(73, 3, "IEEE OUI", hex=True)
    cmic: int = number(76, 1, "Multi-Path and Sharing", _CMIC, hex=True)
    mdts: int = number(77, 1, "Maximum Data Transfer Size", _transfer)
    cntlid: int = number(78, 2, "Controller ID")
    ver: int = number(80, 4, "Version", _version, hex=True)
    rtd3r: int = number(84, 4, "RTD3 Resume Latency")
    rtd3e: int = number(88, 4, "RTD3 Entry Latency")
    oaes: int = number(92, 4, "Optional Asynchronous Events", hex=True)
    ctratt: int = number(96, 4, "Controller Attributes", _CTRATT, hex=True)
    rrls: int = number(100, 2, "Read Recovery Levels")
    bpcap: int = number(102, 1, "Boot Partition Capabilities")
    nssl: int = number(104, 4, "Subsystem Shutdown Latency")
    plsi: int = number(110, 1, "Power Loss Signaling")
    cntrltype: int = number(
        111, 1, "Controller Type", choice({0: "not reported", 1: "I/O", 2: "discovery", 3: "admin"})
    )
    fguid: bytes = number(112, 16, "FRU GUID", kind=Uuid)
    crdt1: int = number(128, 2, "Command Retry Delay 1")
    crdt2: int = number(130, 2, "Command Retry Delay 2")
    crdt3: int = number(132, 2, "Command Retry Delay 3")
    crcap: int = number(134, 1, "Reachability Capabilities")
    nvmsr: int = number(253, 1, "NVM Subsystem Report")
    vwci: int = number(254, 1, "VPD Write Cycle Information")
    mec: int = number(255, 1, "Management Endpoint Capabilities")
    oacs: int = number(256, 2, "Optional Admin Commands", _OACS, hex=True)
    acl: int = number(258, 1, "Abort Command Limit", zero_based("command"))
    aerl: int = number(259, 1, "Event Request Limit", zero_based("request"))
    frmw: int = number(260, 1, "Firmware Updates", hex=True)
    lpa: int = number(261, 1, "Log Page Attributes", _LPA, hex=True)
    elpe: int = number(262, 1, "Error Log Page Entries", zero_based("error"))
    npss: int = number(263, 1, "Number of Power States", zero_based("state"))
    avscc: int = number(264, 1, "Admin Vendor Command Configuration")
    apsta: int = number(265, 1, "Autonomous Power State Attributes")
    wctemp: int = number(266, 2, "Warning Temperature", _celsius)
    cctemp: int = number(268, 2, "Critical Temperature", _celsius)
    mtfa: int = number(270, 2, "Firmware Activation Time")
    hmpre: int = number(272, 4, "Host Memory Preferred Size")
    hmmin: int = number(276, 4, "Host Memory Minimum Size")
    tnvmcap: int = number(280, 16, "Total NVM Capacity")
    unvmcap: int = number(296, 16, "Unallocated NVM Capacity")
    rpmbs: int = number(312, 4, "Replay Protected Memory Block")
    edstt: int = number(316, 2, "Extended Self-test Time")
    dsto: int = number(318, 1, "Self-test Options")
    fwug: int = number(319, 1, "Firmware Update Granularity")
    kas: int = number(320, 2, "Keep Alive Support", lambda v: f"{v * 100} ms steps" if v else "no")
    hctma: int = number(322, 2, "Thermal Management Attributes")
    mntmt: int = number(324, 2, "Minimum Thermal Management", _celsius)
    mxtmt: int = number(326, 2, "Maximum Thermal Management", _celsius)
    sanicap: int = number(
        328, 4, "Sanitize Capabilities", _bits("crypto erase", "block erase", "overwrite"), hex=True
    )
    hmminds: int = number(332, 4, "Host Memory Minimum Entry Size")
    hmmaxd: int = number(336, 2, "Host Memory Maximum Entries")
    nsetidmax: int = number(338, 2, "Largest NVM Set Identifier")
    endgidmax: int = number(340, 2, "Largest Endurance Group Identifier")
    anatt: int = number(342, 1, "ANA Transition Time")
    anacap: int = number(343, 1, "ANA Capabilities")
    anagrpmax: int = number(344, 4, "Largest ANA Group Identifier")
    nanagrpid: int = number(348, 4, "Number of ANA Groups")
    pels: int = number(352, 4, "Persistent Event Log Size")
    domainid: int = number(356, 2, "Domain Identifier")
    kpioc: int = number(358, 1, "Key Per I/O Capabilities")
    mptfawr: int = number(360, 2, "Activation Time Without Reset")
    megcap: int = number(368, 16, "Largest Endurance Group Capacity")
    tmpthha: int = number(384, 1, "Temperature Hysteresis")
    cqt: int = number(386, 2, "Command Quiesce Time")
    cdpa: int = number(388, 2, "Configurable Device Personality Attributes")
    mup: int = number(390, 2, "Maximum Unlimited Power")
    ipmsr: int = number(392, 2, "Interval Power Measurement Sample Rate")
    msmt: int = number(394, 2, "Maximum Stop Measurement Time")
    sqes: int = number(512, 1, "Submission Queue Entry Size", _entry_size, hex=True)
    cqes: int = number(513, 1, "Completion Queue Entry Size", _entry_size, hex=True)
    maxcmd: int = number(514, 2, "Maximum Outstanding Commands")
    nn: int = number(516, 4, "Largest Namespace Identifier")
    oncs: int = number(520, 2, "Optional NVM Commands", _ONCS, hex=True)
    fuses: int = number(522, 2, "Fused Operations", _bits("Compare and Write"), hex=True)
    fna: int = number(524, 1, "Format NVM Attributes", _FNA, hex=True)
    vwc: int = number(
        525, 1, "Volatile Write Cache", lambda v: "present" if v & 1 else "absent", hex=True
    )
    awun: int = number(526, 2, "Atomic Write Unit Normal", zero_based("block"))
    awupf: int = number(528, 2, "Atomic Write Unit Power Fail", zero_based("block"))
    icsvscc: int = number(530, 1, "I/O Vendor Command Configuration")
    nwpc: int = number(
        531,
        1,
        "Write Protection",
        _bits("write protect", "until power cycle", "permanent"),
        hex=True,
    )
    acwu: int = number(532, 2, "Atomic Compare and Write Unit", zero_based("block"))
    ocfs: int = number(534, 2, "Copy Descriptor Formats", describe_formats, hex=True)
    sgls: int = number(536, 4, "SGL Support", hex=True)
    mnan: int = number(540, 4, "Maximum Allowed Namespaces")
    maxdna: int = number(544, 16, "Maximum Domain Attachments")
    maxcna: int = number(560, 4, "Maximum Controller Attachments")
    oaqd: int = number(564, 4, "Optimal Aggregated Queue Depth")
    rhiri: int = number(568, 1, "Recommended Refresh Interval")
    hirt: int = number(569, 1, "Host-Initiated Refresh Time")
    cmmrtd: int = number(570, 2, "Controller Tracking Descriptors")
    nmmrtd: int = number(572, 2, "Subsystem Tracking Descriptors")
    minmrtg: int = number(574, 1, "Minimum Tracking Granularity")
    maxmrtg: int = number(575, 1, "Maximum Tracking Granularity")
    trattr: int = number(576, 1, "Tracking Attributes")
    mcudmq: int = number(578, 2, "Controller Migration Queues")
    mnsudmq: int = number(580, 2, "Subsystem Migration Queues")
    mcmr: int = number(582, 2, "Controller Data Queue Ranges")
    nmcmr: int = number(584, 2, "Subsystem Data Queue Ranges")
    mcdqpc: int = number(586, 2, "Controller Data Queue PRP Count")
    subnqn: str = text(768, 256, "Subsystem NQN", pad=b"\0")
    ioccsz: int = number(1792, 4, "I/O Command Capsule Size", lambda v: f"{v * 16} bytes")
    iorcsz: int = number(1796, 4, "I/O Response Capsule Size", lambda v: f"{v * 16} bytes")
    icdoff: int = number(1800, 2, "In Capsule Data Offset")
    fcatt: int = number(1802, 1, "Fabrics Controller Attributes")
    msdbd: int = number(1803, 1, "Maximum SGL Data Block Descriptors")
    ofcs: int = number(1804, 2, "Optional Fabrics Commands")
    dctype: int = number(1806, 1, "Discovery Controller Type")
    ccrl: int = number(1807, 1, "Cross-Controller Reset Limit")
    psds: tuple[PowerState, ...] = array(2048, PowerState, 32, "Power States")

    @property
    def model(self) -> str:
        return self.mn.strip()

    @property
    def max_transfer(self) -> int | None:
        """MDTS in bytes."""
        return PAGE_SIZE << self.mdts if self.mdts else None

    @property
    def copy_formats(self) -> int:
        """OCFS, or 0 when the controller has no Copy."""
        return self.ocfs if self.oncs & int(Oncs.COPY) else 0

    def listed(self) -> dict[str, Any]:
        return super().listed() | {"psds": self.psds[: self.npss + 1]}


class NvmController(Wire):
    """The NVM command set's limits (CNS 06h).

    The first three count as MDTS does. In every field, 0 is no limit.
    """

    SIZE = 4096

    vsl: int = number(0, 1, "Verify Size Limit")
    wzsl: int = number(1, 1, "Write Zeroes Size Limit")
    wusl: int = number(2, 1, "Write Uncorrectable Size Limit")
    dmrl: int = number(3, 1, "Dataset Management Ranges Limit")
    dmrsl: int = number(4, 4, "Dataset Management Range Size Limit")
    dmsl: int = number(8, 8, "Dataset Management Size Limit")

"""Completion statuses. A code is SCT << 8 | SC."""

from enum import IntEnum
from typing import NamedTuple

# Status code types.
COMMAND_SPECIFIC = 1
MEDIA_ERROR = 2  # or an error of data integrity
PATH_RELATED = 3  # these come from the way to the controller, not from it


class Code(IntEnum):
    """The codes that our own logic names. `Status` also carries every other value."""

    SUCCESS = 0x000
    INVALID_OPCODE = 0x001
    INVALID_FIELD = 0x002
    DATA_TRANSFER_ERROR = 0x004
    POWER_LOSS = 0x005
    INTERNAL_ERROR = 0x006
    INVALID_NAMESPACE = 0x00B
    COMMAND_SEQUENCE_ERROR = 0x00C
    DATA_SGL_LENGTH = 0x00F
    METADATA_SGL_LENGTH = 0x010
    SGL_TYPE = 0x011
    SGL_OFFSET = 0x016
    HOST_ID_INCONSISTENT = 0x018
    WRITE_PROTECTED = 0x020
    TRANSIENT_TRANSPORT_ERROR = 0x022
    INVALID_COMMAND_SET = 0x12C
    LBA_OUT_OF_RANGE = 0x080
    CAPACITY_EXCEEDED = 0x081
    NAMESPACE_NOT_READY = 0x082
    RESERVATION_CONFLICT = 0x083
    AER_LIMIT = 0x105
    INVALID_LOG_PAGE = 0x109
    INVALID_FORMAT = 0x10A
    FEATURE_NOT_SAVEABLE = 0x10D
    FEATURE_NOT_CHANGEABLE = 0x10E
    NAMESPACE_INSUFFICIENT_CAPACITY = 0x115
    NSID_UNAVAILABLE = 0x116
    NAMESPACE_ALREADY_ATTACHED = 0x118
    NAMESPACE_NOT_ATTACHED = 0x11A
    THIN_PROVISIONING_UNSUPPORTED = 0x11B
    CONTROLLER_LIST_INVALID = 0x11C
    CONFLICTING_ATTRIBUTES = 0x180
    INVALID_PI = 0x181
    READ_ONLY_RANGE = 0x182
    SIZE_LIMIT_EXCEEDED = 0x183
    INCOMPATIBLE_NAMESPACE = 0x185
    FAST_COPY_NOT_POSSIBLE = 0x186
    OVERLAPPING_RANGE = 0x187
    NAMESPACE_NOT_REACHABLE = 0x188
    INSUFFICIENT_RESOURCES = 0x189
    ZONE_BOUNDARY = 0x1B8
    ZONE_FULL = 0x1B9
    ZONE_READ_ONLY = 0x1BA
    ZONE_OFFLINE = 0x1BB
    ZONE_INVALID_WRITE = 0x1BC
    TOO_MANY_ACTIVE_ZONES = 0x1BD
    TOO_MANY_OPEN_ZONES = 0x1BE
    INVALID_ZONE_TRANSITION = 0x1BF
    WRITE_FAULT = 0x280
    UNRECOVERED_READ = 0x281
    GUARD_CHECK = 0x282
    APP_TAG_CHECK = 0x283
    REF_TAG_CHECK = 0x284
    COMPARE_FAILURE = 0x285
    ACCESS_DENIED = 0x286
    UNWRITTEN_BLOCK = 0x287
    STORAGE_TAG_CHECK = 0x288


_NAMES = {
    0x000: "Successful Completion",
    0x001: "Invalid Command Opcode",
    0x002: "Invalid Field in Command",
    0x003: "Command ID Conflict",
    0x004: "Data Transfer Error",
    0x005: "Commands Aborted due to Power Loss Notification",
    0x006: "Internal Error",
    0x007: "Command Abort Requested",
    0x008: "Command Aborted due to SQ Deletion",
    0x009: "Command Aborted due to Failed Fused Command",
    0x00A: "Command Aborted due to Missing Fused Command",
    0x00B: "Invalid Namespace or Format",
    0x00C: "Command Sequence Error",
    0x00D: "Invalid SGL Segment Descriptor",
    0x00E: "Invalid Number of SGL Descriptors",
    0x00F: "Data SGL Length Invalid",
    0x010: "Metadata SGL Length Invalid",
    0x011: "SGL Descriptor Type Invalid",
    0x012: "Invalid Use of Controller Memory Buffer",
    0x013: "PRP Offset Invalid",
    0x014: "Atomic Write Unit Exceeded",
    0x015: "Operation Denied",
    0x016: "SGL Offset Invalid",
    0x018: "Host Identifier Inconsistent Format",
    0x019: "Keep Alive Timer Expired",
    0x01A: "Keep Alive Timeout Invalid",
    0x01B: "Command Aborted due to Preempt and Abort",
    0x01C: "Sanitize Failed",
    0x01D: "Sanitize In Progress",
    0x01E: "SGL Data Block Granularity Invalid",
    0x01F: "Command Not Supported for Queue in CMB",
    0x020: "Namespace is Write Protected",
    0x021: "Command Interrupted",
    0x022: "Transient Transport Error",
    0x023: "Command Prohibited by Command and Feature Lockdown",
    0x024: "Admin Command Media Not Ready",
    0x025: "Invalid Key Tag",
    0x026: "Host Dispersed Namespace Support Not Enabled",
    0x027: "Host Identifier Not Initialized",
    0x028: "Incorrect Key",
    0x029: "FDP Disabled",
    0x02A: "Invalid Placement Handle List",
    0x02B: "Sanitize Namespace Failed",
    0x02C: "Sanitize Namespace In Progress",
    0x02D: "Failed to Restore Configuration",
    0x080: "LBA Out of Range",
    0x081: "Capacity Exceeded",
    0x082: "Namespace Not Ready",
    0x083: "Reservation Conflict",
    0x084: "Format In Progress",
    0x085: "Invalid Value Size",
    0x086: "Invalid Key Size",
    0x087: "KV Key Does Not Exist",
    0x088: "Unrecovered Error",
    0x089: "Key Exists",
    0x100: "Completion Queue Invalid",
    0x101: "Invalid Queue Identifier",
    0x102: "Invalid Queue Size",
    0x103: "Abort Command Limit Exceeded",
    0x105: "Asynchronous Event Request Limit Exceeded",
    0x106: "Invalid Firmware Slot",
    0x107: "Invalid Firmware Image",
    0x108: "Invalid Interrupt Vector",
    0x109: "Invalid Log Page",
    0x10A: "Invalid Format",
    0x10B: "Firmware Activation Requires Conventional Reset",
    0x10C: "Invalid Queue Deletion",
    0x10D: "Feature Identifier Not Saveable",
    0x10E: "Feature Not Changeable",
    0x10F: "Feature Not Namespace Specific",
    0x110: "Firmware Activation Requires NVM Subsystem Reset",
    0x111: "Firmware Activation Requires Controller Level Reset",
    0x112: "Firmware Activation Requires Maximum Time Violation",
    0x113: "Firmware Activation Prohibited",
    0x114: "Overlapping Range",
    0x115: "Namespace Insufficient Capacity",
    0x116: "Namespace Identifier Unavailable",
    0x118: "Namespace Already Attached",
    0x119: "Namespace Is Private",
    0x11A: "Namespace Not Attached",
    0x11B: "Thin Provisioning Not Supported",
    0x11C: "Controller List Invalid",
    0x11D: "Device Self-test In Progress",
    0x11E: "Boot Partition Write Prohibited",
    0x11F: "Invalid Controller Identifier",
    0x120: "Invalid Secondary Controller State",
    0x121: "Invalid Number of Controller Resources",
    0x122: "Invalid Resource Identifier",
    0x123: "Sanitize Prohibited While Persistent Memory Region is Enabled",
    0x124: "ANA Group Identifier Invalid",
    0x125: "ANA Attach Failed",
    0x126: "Insufficient Capacity",
    0x127: "Namespace Attachment Limit Exceeded",
    0x128: "Prohibition of Command Execution Not Supported",
    0x129: "I/O Command Set Not Supported",
    0x12A: "I/O Command Set Not Enabled",
    0x12B: "I/O Command Set Combination Rejected",
    0x12C: "Invalid I/O Command Set",
    0x12D: "Identifier Unavailable",
    0x12F: "Invalid Discovery Information",
    0x130: "Zoning Data Structure Locked",
    0x131: "Zoning Data Structure Not Found",
    0x132: "Insufficient Discovery Resources",
    0x133: "Requested Function Disabled",
    0x134: "ZoneGroup Originator Invalid",
    0x135: "Invalid Host",
    0x136: "Invalid NVM Subsystem",
    0x137: "Invalid Controller Data Queue",
    0x138: "Not Enough Resources",
    0x139: "Controller Suspended",
    0x13A: "Controller Not Suspended",
    0x13B: "Controller Data Queue Full",
    0x13D: "Manufacturing Default Personality Required",
    0x13E: "Invalid Power Limit",
    0x13F: "Cross-Controller Reset in Progress",
    0x140: "Cross-Controller Reset Log Page Full",
    0x141: "Cross-Controller Reset Limit Exceeded",
    0x142: "Controller Active",
    0x143: "Invalid Exported Association",
    0x144: "Invalid Exported Configuration State",
    0x180: "Conflicting Attributes",
    0x181: "Invalid Protection Information",
    0x182: "Attempted Write to Read Only Range",
    0x183: "Command Size Limit Exceeded",
    0x184: "Invalid Command ID",
    0x185: "Incompatible Namespace or Format",
    0x186: "Fast Copy Not Possible",
    0x187: "Overlapping I/O Range",
    0x188: "Namespace Not Reachable",
    0x189: "Insufficient Resources",
    0x1B6: "Invalid Zone Operation Request",
    0x1B7: "ZRWA Resources Unavailable",
    0x1B8: "Zone Boundary Error",
    0x1B9: "Zone Is Full",
    0x1BA: "Zone Is Read Only",
    0x1BB: "Zone Is Offline",
    0x1BC: "Zone Invalid Write",
    0x1BD: "Too Many Active Zones",
    0x1BE: "Too Many Open Zones",
    0x1BF: "Invalid Zone State Transition",
    0x280: "Write Fault",
    0x281: "Unrecovered Read Error",
    0x282: "End-to-end Guard Check Error",
    0x283: "End-to-end Application Tag Check Error",
    0x284: "End-to-end Reference Tag Check Error",
    0x285: "Compare Failure",
    0x286: "Access Denied",
    0x287: "Deallocated or Unwritten Logical Block",
    0x288: "End-to-end Storage Tag Check Error",
    0x300: "Internal Path Error",
    0x301: "Asymmetric Access Persistent Loss",
    0x302: "Asymmetric Access Inaccessible",
    0x303: "Asymmetric Access Transition",
    0x360: "Controller Pathing Error",
    0x370: "Host Pathing Error",
    0x371: "Command Aborted By Host",
}

# Fabrics commands give the I/O command sets' values their own meanings.
_FABRICS_NAMES = {
    0x180: "Incompatible Format",
    0x181: "Controller Busy",
    0x182: "Connect Invalid Parameters",
    0x183: "Connect Restart Discovery",
    0x184: "Connect Invalid Host",
    0x185: "Invalid Queue Type",
    0x190: "Discover Restart",
    0x191: "Authentication Required",
}


def status_name(code: int, *, fabrics: bool = False) -> str:
    name = (fabrics and _FABRICS_NAMES.get(code)) or _NAMES.get(code)
    if name:
        return name
    sct, sc = divmod(code, 0x100)
    return "Vendor Specific" if sct == 7 or sc >= 0xC0 else "Reserved"


class Status(NamedTuple):
    """The Status field of a completion."""

    code: int = 0
    dnr: bool = False
    more: bool = False
    crd: int = 0

    @classmethod
    def from_field(cls, field: int) -> "Status":
        """Decode the 15 bits above the phase tag, as Linux and nvme-cli report them."""
        return cls(field & 0x7FF, bool(field & 0x4000), bool(field & 0x2000), field >> 11 & 3)

    @property
    def field(self) -> int:
        return self.code | self.crd << 11 | self.more << 13 | self.dnr << 14

    @property
    def ok(self) -> bool:
        return not self.code

    @property
    def sct(self) -> int:
        return self.code >> 8

    @property
    def sc(self) -> int:
        return self.code & 0xFF

    @property
    def name(self) -> str:
        return status_name(self.code)

    def __str__(self) -> str:
        return f"{self.name} ({self.code:03X}h{', DNR' if self.dnr else ''})"

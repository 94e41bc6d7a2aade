"""The names that other programs give to statuses and commands."""

from __future__ import annotations

import re

from nvmecopy.protocol.status import Status

_WORD = re.compile(r"[a-z]{2,}")
_FILLERS = {"in", "to", "of", "or", "is", "due", "end"}
UNNAMED = (Status(0x400).name, Status(0x700).name)  # reserved, and vendor specific

# What nvme-cli 1.x prints (nvme_status_to_string), where that is not the specification's name with
# underscores. Two of them are misspelt there.
_CONSTANTS = {
    "success": 0x000,
    "invalid_opcode": 0x001,
    "invalid_field": 0x002,
    "cmdid_conflict": 0x003,
    "data_xfer_error": 0x004,
    "power_loss": 0x005,
    "internal": 0x006,
    "abort_req": 0x007,
    "abort_queue": 0x008,
    "fused_fail": 0x009,
    "fused_missing": 0x00A,
    "invalid_ns": 0x00B,
    "cmd_seq_error": 0x00C,
    "sgl_invalid_last": 0x00D,
    "sgl_invalid_count": 0x00E,
    "sgl_invalid_data": 0x00F,
    "sgl_invalid_metadata": 0x010,
    "sgl_invalid_type": 0x011,
    "cmb_invalid_use": 0x012,
    "prp_invalid_offset": 0x013,
    "sgl_invalid_offset": 0x016,
    "inconsistent_host_id": 0x018,
    "keep_alive_expired": 0x019,
    "keep_alive_invalid": 0x01A,
    "preempt_abort": 0x01B,
    "ns_write_protected": 0x020,
    "cmd_interrupted": 0x021,
    "transient_transport": 0x022,
    "lba_range": 0x080,
    "cap_exceeded": 0x081,
    "ns_not_ready": 0x082,
    "cq_invalid": 0x100,
    "qid_invalid": 0x101,
    "queue_size": 0x102,
    "abort_limit": 0x103,
    "async_limit": 0x105,
    "firmware_slot": 0x106,
    "firmware_image": 0x107,
    "invalid_vector": 0x108,
    "fw_needs_conventional_reset": 0x10B,
    "invalid_queue": 0x10C,
    "feature_not_saveable": 0x10D,
    "feature_not_per_ns": 0x10F,
    "fw_needs_subsystem_reset": 0x110,
    "fw_needs_reset": 0x111,
    "fw_needs_max_time_violation": 0x112,
    "fw_activation_prohibited": 0x113,
    "ns_insufficient_capacity": 0x115,
    "ns_id_unavailable": 0x116,
    "ns_already_attached": 0x118,
    "ns_is_private": 0x119,
    "ns_not_attached": 0x11A,
    "invalid_ctrl_id": 0x11F,
    "invalid_secondary_ctrl_state": 0x120,
    "invalid_num_ctrl_resource": 0x121,
    "invalid_resource_id": 0x122,
    "ana_invalid_group_id": 0x124,
    "ana_attach_fail": 0x125,
    "iocs_not_supported": 0x129,
    "iocs_not_enabled": 0x12A,
    "iocs_combination_rejected": 0x12B,
    "invalid_iocs": 0x12C,
    "bad_attributes": 0x180,
    "invalid_protecion_info": 0x181,
    "write_attempt_read_only_range": 0x182,
    "cmd_size_limit_exceeded": 0x183,
    "read_error": 0x281,
    "guard_check": 0x282,
    "apptag_check": 0x283,
    "reftag_check": 0x284,
    "compare_failed": 0x285,
    "unwritten_block": 0x287,
    "storage_tag_check": 0x288,
    "internal_path_errot": 0x300,
    "asymmetric_namespace_access_persistent_loss": 0x301,
    "asymmetric_namespace_access_inaccessible": 0x302,
    "asymmetric_namespace_access_transition": 0x303,
    "host_command_abort": 0x371,
}


def _codes_by_name() -> dict[str, int]:
    codes = dict(_CONSTANTS)
    for code in range(0x400):
        if (name := Status(code).name) not in UNNAMED:
            codes[name.lower()] = code
            codes[re.sub(r"\W", "_", name.lower())] = code
    return codes


_CODES = _codes_by_name()
_LONGEST_NAME = max(len(name.split()) for name in _CODES)  # in words


def status_named(text: str, *, whole: bool = False) -> int | None:
    """Return the code of the status whose name `text`, in lower case, starts with or wholly is."""
    name = re.split(r"[:(.,;'\"]", text.removeprefix("nvme_sc_"), maxsplit=1)[0].strip()
    if whole:
        return _CODES.get(text.removeprefix("nvme_sc_").strip(" ."))
    words = name.split()
    for count in range(min(len(words), _LONGEST_NAME), 0, -1):
        start = " ".join(words[:count])
        # "internal" is a name by itself, but also the start of others and of any sentence.
        is_word = start.isalpha() and start != name
        if start in _CODES and not is_word:
            return _CODES[start]
    return None


def likeness(text: str, name: str) -> float:
    """Return the share of the words of `name` that `text` has, whole or cut short.

    Programs spell names in their own ways, as INVALID_FIELD or ASYNC EVENT REQUEST.
    """
    have = set(_WORD.findall(text))
    wanted = set(_WORD.findall(name.lower())) - _FILLERS
    stems = {word[:4] for word in have}
    return sum(word[:4] in stems for word in wanted) / max(len(wanted), 1)

"""Where QEMU 10.0 departs from the proposals. Each test takes a trial and the two statuses."""

from itertools import pairwise

from nvmecopy.protocol.commands.copy import Copy
from nvmecopy.protocol.commands.io import Compare


def _is_cross(trial):
    return isinstance(trial.command, Copy) and trial.command.format in (2, 3)


def _stale_source(trial, ours, theirs):
    own = [source.snsid == trial.command.nsid for source in trial.ranges]
    returns = any(after and not before for before, after in pairwise(own))
    return _is_cross(trial) and returns and ours == theirs == 0


def _missed_overlap(trial, ours, theirs):
    if not _is_cross(trial) or (ours, theirs) != (0x187, 0):
        return False
    (source,) = trial.ranges
    return source.slba >= trial.command.sdlba


def _misfit_status(trial, ours, theirs):
    return trial.fault == "format" and (ours, theirs) == (0x00B, 0x10A)


def _wide_format_without_pi(trial, ours, theirs):
    wide = isinstance(trial.command, Copy) and trial.command.format in (1, 3)
    return wide and not trial.destination.pi_type and theirs == 0x10A


def _converts(trial):
    protected = bool(trial.destination.pi_type)
    return _is_cross(trial) and bool(trial.sources[0].pi_type) != protected


def _no_64b_conversion(trial, ours, theirs):
    wide = _converts(trial) and (trial.destination.wide or trial.sources[0].wide)
    return wide and theirs == 0x185


def _block_size_ignored(trial, ours, theirs):
    differ = _converts(trial) and trial.sources[0].data_size != trial.destination.data_size
    return differ and (ours, theirs) == (0x185, 0)


def _pract_status(trial, ours, theirs):
    foreign = _is_cross(trial) and trial.ranges[0].snsid != trial.command.nsid
    return foreign and trial.fault == "PRACT" and (ours, theirs) == (0x002, 0x185)


def _host_pi_unchecked(trial, ours, theirs):
    return isinstance(trial.command, Compare) and (ours, theirs) == (0x282, 0x285)


DEVIATIONS = {
    "an own range after a foreign one is read from the foreign namespace": _stale_source,
    "a source that starts in the destination and reaches its end is no overlap": _missed_overlap,
    "a descriptor format that does not fit the guard gets 10Ah, not 00Bh": _misfit_status,
    "formats 1h and 3h are refused for a destination without PI": _wide_format_without_pi,
    "64b PI is neither inserted nor stripped": _no_64b_conversion,
    "PI is inserted or stripped between different block sizes": _block_size_ignored,
    "unequal PRACT bits across namespaces get 185h, not 002h": _pract_status,
    "Compare does not check the guard of the host's data": _host_pi_unchecked,
}

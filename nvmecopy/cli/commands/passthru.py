"""The `passthru` command, which sends any admin or I/O command."""

from __future__ import annotations

import sys
import time
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from typing import Any, NamedTuple

from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.confirm import confirm_write, writes
from nvmecopy.cli.framework.params import FILE, SIZE, Heading, number, options, switch
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.fields import show_fields
from nvmecopy.cli.render.hexdump import show_hex
from nvmecopy.cli.render.output import Output
from nvmecopy.errors import DeviceError, InputError
from nvmecopy.host.blocks.user_files import STANDARD, open_sinks, open_source
from nvmecopy.host.commands import passthru as raw
from nvmecopy.host.commands.features import lasting_protection
from nvmecopy.host.device import Device
from nvmecopy.host.survey.passthru import places_of
from nvmecopy.protocol.commands.admin import SetFeatures
from nvmecopy.protocol.entries import ALL_NAMESPACES, Sqe
from nvmecopy.protocol.opcodes import Admin, opcode_name, returns_data, sends_data
from nvmecopy.transport.base import Request, Response

# Each dword, and nvme-cli's short flag for it.
_DWORDS = {2: "-2", 3: "-3", 10: "-4", 11: "-5", 12: "-6", 13: "-7", 14: "-8", 15: "-9"}
_KEYS = ("sqe", "status", "dnr", "dw0", "dw1", "data", "metadata", "seconds")


class _Files(NamedTuple):
    """Where what the controller returns is saved."""

    data: str | None = None
    metadata: str | None = None

    def printing_aside(self) -> AbstractContextManager[object]:
        """Send what is printed to standard error, if standard output is one of the files."""
        if STANDARD in self:
            return redirect_stdout(sys.stderr)
        return nullcontext()


@command(
    "passthru",
    example=[
        "nvmecopy passthru /dev/nvme0 --admin -O 6 --cdw10 1 -l 4096",
        "nvmecopy passthru /dev/nvme0n1 -O 0x19 --cdw10 500 -i descriptors.bin -w",
    ],
    failure_keys=dict.fromkeys(_KEYS),
)
@on_device
@Heading.COMMAND.switch("--admin", help="Send an admin command, not an I/O command.")
@Heading.COMMAND.option("-O", "--opcode", type=number(8), required=True, help="The opcode.")
@options(
    *(
        Heading.COMMAND.option(
            short, f"--cdw{index}", type=number(32), default=0, help=f"Dword {index}."
        )
        for index, short in _DWORDS.items()
    )
)
@Heading.COMMAND.option("-f", "--flags", type=number(8), default=0, help="Byte 1 of the command.")
@Heading.COMMAND.option(
    "-R", "--rsvd", type=number(16), default=0, help="Bytes 3:2, where they are free."
)
@Heading.DATA.option(
    "-l", "--data-len", type=SIZE, help="Bytes of data. Default: those of the input."
)
@Heading.DATA.option("-m", "--metadata-len", type=SIZE, help="Bytes of metadata.")
@Heading.DATA.option("-i", "--input-file", type=FILE, metavar="FILE", help="The data, in or out.")
@Heading.DATA.option("-M", "--metadata", type=FILE, metavar="FILE", help="The metadata, in or out.")
@Heading.DATA.option("-p", "--prefill", type=number(8), help="The byte that pads what is sent.")
@Heading.DATA.switch(
    "-r", "--read", help="Data comes from the controller. Default: as the opcode says."
)
@Heading.DATA.switch("-w", "--write", help="Data goes to the controller.")
@Heading.DATA.switch("-b", "--raw-binary", help="Print returned data as bytes, not as a hex dump.")
@switch("-s", "-v", "--show-command", "--verbose", help="Show the command.")
@switch("-d", "--dry-run", help="Show the command, and do not send it.")
@switch("-T", "--latency", help="Say how long the command took.")
@writes
def passthru(out: Output, target: Target, **flags: Any) -> None:
    """Send any admin or I/O command.

    Anything that may write passes the in-use guard first. --force also lets a buffer be smaller
    than the command's transfer.
    """
    request, files = _request(out, target, flags)
    with target.open() as device:
        nsid = (target.nsid or 0) if request.admin else device.resolve_nsid()
        sqe = Sqe.decode(request.sqe).replace(nsid=nsid)
        request = request._replace(sqe=bytes(sqe))
        keys: dict[str, object] = dict.fromkeys(_KEYS)
        keys["sqe"] = request.sqe.hex()
        target.session.failure_keys = keys  # the same dict, so it gains what is added below
        name = opcode_name(sqe.opcode, admin=request.admin)
        if flags["show_command"] or flags["dry_run"]:
            with files.printing_aside():
                out.line(f"{name} command", "bold")
                show_fields(out, sqe, zeros=False)
        if flags["dry_run"]:
            places = places_of(device, request)
            confirm_write(device, "", places, yes=flags["yes"], force=flags["force"], dry_run=True)
            out.document({"ok": True, **keys, "failure": None})
            out.note("Dry run: nothing was sent.")
            return
        with open_sinks(files, backing_files=device.transport.traits.backing_files) as writers:
            response, seconds = _send(device, request, name, flags)
            status = response.status
            keys |= {"status": status.code, "dnr": status.dnr, "seconds": seconds}
            keys |= {"dw0": response.dw0, "dw1": response.dw1}
            result = f"{status}. Dword 0 is {response.dw0:#010x}."
            if not status.ok:
                message = f"{device.name.removesuffix(':')}: {name} failed with {result}"
                raise DeviceError(message, status, response.dw0)
            returned = {"data": response.data, "metadata": response.metadata}
            for (key, content), write in zip(returned.items(), writers, strict=True):
                if write:
                    write(content)
                elif content:
                    keys[key] = content.hex()
                    with files.printing_aside():
                        out.line(key.capitalize(), "bold")
                        show_hex(out, content)
    out.document({"ok": True, **keys, "failure": None})
    say = out.note if STANDARD in files else out.line
    say(f"{name}: {result}")
    if flags["latency"]:
        out.note(f"Latency: {seconds * 1e6:.0f} us.")


def _send(
    device: Device, request: Request, name: str, flags: dict[str, Any]
) -> tuple[Response, float]:
    if device.transport.traits.real and not flags["force"]:
        raw.check_buffers(device, request)
    effect = raw.effect_of(device, request)
    if effect.changes:
        action, word = _question(request, effect, device.name)
        confirm_write(
            device,
            f"This command ({name}) {action}",
            places_of(device, request),
            yes=flags["yes"],
            force=flags["force"],
            required=bool(word),
            word=word,
        )
    start = time.perf_counter()
    response = raw.send(device, request, effect, force=flags["force"])
    return response, time.perf_counter() - start


def _question(request: Request, effect: raw.Effect, device: str) -> tuple[str, str | None]:
    """Say what a command risks, and which word must be typed if that cannot be undone."""
    setting = SetFeatures.decode(request.sqe)
    if request.admin and setting.opcode == Admin.SET_FEATURES:
        warning, word = lasting_protection(setting)
        if word:
            return f"write protects namespace {setting.nsid} of {device}. {warning}", word
    elif effect.writes:
        nsid = effect.writes[0]
        whose = "any namespace" if nsid == ALL_NAMESPACES else f"namespace {nsid}"
        if effect.erases:
            return f"may destroy all data in {whose} of {device}.", "erase"
        return f"may change the data in {whose} of {device}.", None
    return f"may change the settings of {device}.", None


def _request(out: Output, target: Target, flags: dict[str, Any]) -> tuple[Request, _Files]:
    lengths = flags["data_len"], flags["metadata_len"]
    if max(length or 0 for length in lengths) > raw.LARGEST_BUFFER:
        raise InputError(f"A buffer holds at most {raw.LARGEST_BUFFER} bytes. Transfer less.")
    dwords = {f"cdw{index}": flags[f"cdw{index}"] for index in _DWORDS}
    sqe = Sqe(opcode=flags["opcode"], cid=flags["rsvd"], **dwords)
    request = Request(bytes(Sqe.from_bits(sqe.bits | flags["flags"] << 8)), flags["admin"])
    data = flags["input_file"]
    metadata = flags["metadata"]
    if _sends(flags):
        if data is None and lengths[0] and flags["prefill"] is None:
            if target.session.device is not None:
                raise InputError("In the shell, name the file that holds the data with -i.")
            data = STANDARD
        request = request._replace(
            data=_load(data, flags["data_len"], flags["prefill"]),
            metadata=_load(metadata, flags["metadata_len"], flags["prefill"]),
        )
        return request, _Files()
    for path, length, flag in zip((data, metadata), lengths, ("-l", "-m"), strict=True):
        if path is not None and not length:
            raise InputError(f"Nothing would be saved to {path}. Say how many bytes, with {flag}.")
    if flags["prefill"]:
        out.warn("--prefill pads only what is sent; a buffer that is read starts as zeros.")
    if data is None and flags["raw_binary"] and not sys.stdout.isatty():
        data = STANDARD
    if out.json and STANDARD in (data, metadata):
        raise InputError("Raw bytes and -o json both claim standard output. Leave one out.")
    request = request._replace(read_length=lengths[0] or 0, read_metadata_length=lengths[1] or 0)
    return request, _Files(data, metadata)


def _load(path: str | None, length: int | None, prefill: int | None) -> bytes:
    if path is None:
        return raw.load_buffer(None, length, prefill)
    with open_source(path) as source:
        return raw.load_buffer(source, length, prefill)


def _sends(flags: dict[str, Any]) -> bool:
    """Whether data goes to the controller. -r and -w must agree with the opcode's bits 1:0."""
    opcode = flags["opcode"]
    read = flags["read"]
    write = flags["write"]
    if read and write:
        raise InputError("Data moves one way only. Leave out -r or -w.")
    to_controller = sends_data(opcode)
    from_controller = returns_data(opcode)
    if to_controller != from_controller and (read if to_controller else write):
        way, flag = ("to", "-r") if to_controller else ("from", "-w")
        raise InputError(f"Opcode {opcode:02X}h moves data {way} the controller. Leave {flag} out.")
    return bool(write or (to_controller and not read))

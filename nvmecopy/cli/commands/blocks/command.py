"""The commands `read`, `write`, `compare`, `verify`, `write-zeroes`, `deallocate` and `flush`."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from nvmecopy.cli.commands.blocks import options as shared
from nvmecopy.cli.commands.blocks.runner import TRANSFER_KEYS, Runner
from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.confirm import writes
from nvmecopy.cli.framework.field_options import directive_options, spot_check_option
from nvmecopy.cli.framework.params import FILE, Decorator, Heading, options, switch
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.hexdump import show_blocks
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.render.pi import PiReport
from nvmecopy.errors import InputError, NvmeCopyError
from nvmecopy.host.blocks.reading import Comparing, Reading, Verifying
from nvmecopy.host.blocks.user_files import STANDARD, InputFile, open_sinks, open_source
from nvmecopy.host.blocks.writing import Deallocation, Writing, Zeroing
from nvmecopy.host.commands import format
from nvmecopy.protocol.protection.block_format import Blocks, interleave
from nvmecopy.text.numbers import Amount, Unit
from nvmecopy.text.wording import describe_bytes, describe_nsids, plural

_LARGEST_JSON = 32 << 20  # bytes of blocks; a document is built in memory

Writer = Callable[[bytes], None]


def _data_options(data_help: str, metadata_help: str) -> Decorator:
    return options(
        shared.extent_options,
        Heading.DATA.option("-d", "--data", type=FILE, metavar="FILE", help=data_help),
        Heading.DATA.option("-M", "--metadata", type=FILE, metavar="FILE", help=metadata_help),
        shared.buffer_options,
        shared.command_options("-g"),
        directive_options("-S"),
        shared.dsm_option,
        shared.sending_options,
    )


_unneeded_force = switch("--force", help="Accepted as in nvme-cli; nothing is written.")


@command(
    "read",
    example=[
        "nvmecopy read /dev/nvme0n1 -s 100 --count 8 -d blocks.bin",
        "nvmecopy read /dev/nvme0n3 -s 16 -c 7 --show-pi",
    ],
    failure_keys=TRANSFER_KEYS,
)
@on_device
@_data_options("Save the data here.", "Save the metadata here.")
@Heading.DATA.switch(
    "--show-pi", help="Show each block's PI and whether it holds, instead of its data."
)
@_unneeded_force
def read(
    out: Output,
    target: Target,
    data: str | None,
    metadata: str | None,
    show_pi: bool,
    **values: Any,
) -> int:
    """Read blocks into a file, a pipe or a hex dump.

    Without a length it reads one block. Extended metadata stays in the data unless -M is given.
    """
    flags = shared.parse(values)
    if STANDARD in (data, metadata) and (out.json or show_pi):
        raise InputError("Standard output is taken by -o json or --show-pi. Name a file, not -.")
    inline = data is None and not show_pi
    if inline and not out.json and not sys.stdout.isatty():
        data = STANDARD
        inline = False
    with target.open() as device:
        reading = Reading(
            device, flags.options_for(device), metadata=metadata is not None, show_pi=show_pi
        )
        if out.json and (inline or show_pi):
            _check_json_size(reading)
        runner = Runner(out, target, reading, flags)
        runner.stdout_is_data = STANDARD in (data, metadata) and not runner.dry
        runner.prints = inline or show_pi or runner.stdout_is_data
        if runner.dry:
            data = None
            metadata = None
        backing_files = device.transport.traits.backing_files
        with open_sinks([data, metadata], backing_files=backing_files) as writers:
            view = _View(out, reading, writers, inline=inline, show_pi=show_pi and not runner.dry)
            reading.deliver = view.deliver
            with _keeping(data, metadata):
                runner.run()
    sound = view.report is None or not view.report.bad
    listed = {} if runner.dry else view.to_json()
    runner.report(ok=sound, aside=True, quiet=show_pi and data is None, **listed)
    if view.report:
        view.report.summarize()
    return 0 if sound else 1


class _View:
    """Where the blocks of a read go."""

    def __init__(
        self,
        out: Output,
        reading: Reading,
        writers: list[Writer | None],
        *,
        inline: bool,
        show_pi: bool,
    ) -> None:
        self._out = out
        self._reading = reading
        self._inline = inline
        self._data, self._metadata = writers
        self._kept: list[Blocks] = []
        format = reading.format
        last = reading.extent.end - 1
        self._format = format
        self.report = PiReport(out, format, last) if show_pi else None
        self._mixes = format.extended and not self._metadata
        if self._data and self._mixes and not reading.options.strips(format):
            reading.notes.append(
                f"Each block is followed by its {format.metadata_size} bytes of metadata. "
                "-M puts them apart."
            )

    def deliver(self, slba: int, blocks: Blocks) -> None:
        if self._data and self._mixes:
            self._data(interleave(self._format, blocks))
        elif self._data:
            self._data(blocks.data)
        if self._metadata:
            self._metadata(blocks.metadata)
        if self.report:
            self.report.add(slba, blocks, self._reading.commands.sound_at(slba))
        elif self._inline and self._out.json:
            self._kept.append(blocks)
        elif self._inline:
            show_blocks(self._out, self._format, slba, blocks)

    def to_json(self) -> dict[str, Any]:
        if self.report:
            return self.report.to_json()
        if not self._inline:
            return {}
        return {
            "data": "".join(blocks.data.hex() for blocks in self._kept),
            "metadata": "".join(blocks.metadata.hex() for blocks in self._kept) or None,
        }


def _check_json_size(reading: Reading) -> None:
    if reading.extent.count * reading.format.data_size > _LARGEST_JSON:
        raise InputError(
            f"A JSON document lists at most {describe_bytes(_LARGEST_JSON)} of blocks. "
            "Read fewer, save them with -d, or leave -o json out."
        )


@contextmanager
def _keeping(*paths: str | None) -> Iterator[None]:
    """Add to an error that the output files were left as they were."""
    files = [path for path in paths if path and not path.startswith(("/dev/", "/proc/"))]
    names = " or ".join(path for path in files if path != STANDARD)
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if names:
            interrupt.add_note(f"Nothing was saved to {names}.")
        raise
    except NvmeCopyError as error:
        if names:
            error.add_context(after=f"Nothing was saved to {names}.")
        raise


@contextmanager
def _sources(
    target: Target, data: str | None, metadata: str | None
) -> Iterator[tuple[InputFile, InputFile | None]]:
    if data is None and target.session.device is not None:
        raise InputError("In the shell, name the file that holds the data with -d.")
    if data is None and sys.stdin is not None and sys.stdin.isatty():
        raise InputError("The data would come from a terminal. Name its file with -d.")
    data = STANDARD if data is None else data
    if data == metadata == STANDARD:
        raise InputError("Data and metadata cannot both come from standard input. Name a file.")
    with ExitStack() as stack:
        data_file = stack.enter_context(open_source(data))
        metadata_file = None
        if metadata is not None:
            metadata_file = stack.enter_context(open_source(metadata))
        yield data_file, metadata_file


_input_options = _data_options(
    "The data. Default: standard input.", "The metadata, where it is not in the data."
)


@command(
    "write",
    example=[
        "nvmecopy write /dev/nvme0n1 -s 100 -d blocks.bin",
        "nvmecopy write /dev/nvme0n3 -s 16 -c 7 -d data.bin -M meta.bin -p 5",
    ],
    failure_keys=TRANSFER_KEYS,
)
@on_device
@_input_options
@spot_check_option
@writes
def write(
    out: Output, target: Target, data: str | None, metadata: str | None, **values: Any
) -> None:
    """Write a file to blocks.

    The file must fill its blocks exactly. Without a length, the whole file is written. On a
    namespace with PI, the blocks get valid PI unless you give metadata or -p.
    """
    flags = shared.parse(values)
    with _sources(target, data, metadata) as files, target.open() as device:
        writing = Writing(device, flags.options_for(device), *files)
        runner = Runner(out, target, writing, flags)
        runner.run("overwrites")
    runner.report()
    if writing.unsound:
        out.warn(
            f"The PI of {plural(writing.unsound, 'block')} does not hold, so checked reads will "
            "fail. 'read --show-pi' shows it. Data alone, without -p, gets valid PI."
        )


@command(
    "compare",
    example="nvmecopy compare /dev/nvme0n1 -s 100 -d blocks.bin",
    failure_keys={**TRANSFER_KEYS, "differs_at": None},
)
@on_device
@_input_options
@_unneeded_force
def compare(
    out: Output, target: Target, data: str | None, metadata: str | None, **values: Any
) -> None:
    """Have the controller compare blocks with a file.

    A difference exits with 1 and names the first block and byte.
    """
    flags = shared.parse(values)
    with _sources(target, data, metadata) as files, target.open() as device:
        runner = Runner(out, target, Comparing(device, flags.options_for(device), *files), flags)
        runner.run()
    runner.report()
    if not runner.dry:
        out.line(f"They equal {files[0].name}.", "green")


@command(
    "verify", example="nvmecopy verify /dev/nvme0n3 -s 16 --count 1000", failure_keys=TRANSFER_KEYS
)
@on_device
@shared.extent_options
@shared.command_options("-S")
@spot_check_option
@shared.sending_options
def verify(out: Output, target: Target, **values: Any) -> None:
    """Have the controller check that blocks are readable.

    Without -p it also checks the guard, Type 1 reference tags, and every tag that is given.
    """
    flags = shared.parse(values)
    with target.open() as device:
        runner = Runner(out, target, Verifying(device, flags.options_for(device)), flags)
        runner.run()
    runner.report()


@command(
    "write-zeroes",
    example="nvmecopy write-zeroes /dev/nvme0n1 -s 100 --count 8",
    failure_keys=TRANSFER_KEYS,
)
@on_device
@shared.extent_options
@Heading.BLOCKS.switch("-Z", "--namespace-zeroes", help="Every block of the namespace.")
@Heading.BLOCKS.switch("-d", "--deac", help="Ask the controller to deallocate the blocks too.")
@shared.command_options("-S")
@spot_check_option
@directive_options("-D")
@shared.sending_options
@writes
def write_zeroes(out: Output, target: Target, namespace_zeroes: bool, **values: Any) -> None:
    """Set blocks to zero.

    On a namespace with PI, the controller generates valid PI unless you give -p.
    """
    flags = shared.parse(values)
    if namespace_zeroes:
        if flags.length or (flags.start and flags.start.value):
            raise InputError("-Z means the whole namespace. Leave it out, or leave out the blocks.")
        flags = flags._replace(length=Amount(1, Unit.ALL))
    with target.open() as device:
        runner = Runner(out, target, Zeroing(device, flags.options_for(device)), flags)
        runner.run("zeroes")
    runner.report()


@command(
    "deallocate",
    example="nvmecopy deallocate /dev/nvme0n1 -s 1000 --count 256",
    failure_keys=TRANSFER_KEYS,
)
@on_device
@shared.extent_options
@shared.sending_options
@writes
def deallocate(out: Output, target: Target, **values: Any) -> None:
    """Tell the controller that blocks hold nothing (trim).

    This is advice, which a controller may ignore. To be sure of zeros, use write-zeroes -d.
    """
    flags = shared.parse(values)
    if flags.start is None or flags.length is None:
        raise InputError("Say which blocks to deallocate, with -s and --count.")
    with target.open() as device:
        runner = Runner(out, target, Deallocation(device, flags.options_for(device)), flags)
        runner.run("discards the data in")
    runner.report()


@command(
    "flush", example=["nvmecopy flush /dev/nvme0n1", "nvmecopy flush /dev/nvme0 -n 0xffffffff"]
)
@on_device
@shared.unneeded_verbose
def flush(out: Output, target: Target) -> None:
    """Commit a namespace's cached writes to the media."""
    with target.open() as device:
        nsids = format.flush(device)
    out.document({"ok": True, "nsids": nsids, "failure": None})
    if nsids:
        out.line(f"Flushed NSID {describe_nsids(nsids)}.")
    else:
        out.line("No namespace is active.")

"""The man page of each command."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from nvmecopy.cli.framework.tree import Option, Page, describe
from nvmecopy.cli.manual import roff
from nvmecopy.cli.manual.roff import Lines, bold, italic, reference
from nvmecopy.cli.shell.registry import OWN, registry
from nvmecopy.transport.registry import KERNEL_NODES, SCHEMES

EXIT_CODES = {
    0: "Done.",
    1: "The device reported an error, or a check found a mismatch.",
    2: "Bad input, or a refusal. Nothing was written.",
    3: "The device could not be opened, the transport failed, or standard output could not be "
    "written. The message says what may have been written to the device.",
    130: "Interrupted. The message says how far the command got.",
    141: "Standard output was a pipe that nobody read any more.",
}
_DEVICES = {
    form: meaning
    for scheme in (KERNEL_NODES, *SCHEMES.values())
    for form, meaning in scheme.forms.items()
}
_ENVIRONMENT = {
    "NVMECOPY_DEVICE": "The device of commands that name none.",
    "NVMECOPY_DHCHAP_SECRET": "The default of --dhchap-secret.",
    "NVMECOPY_DHCHAP_CTRL_SECRET": "The default of --dhchap-ctrl-secret.",
    "NVMECOPY_TLS_KEY": "The default of --tls-key.",
    "NVMECOPY_NVME_DIR": "Where nvme-cli keeps host names and connections. Default: /etc/nvme.",
    "NVMECOPY_NO_IO_URING": "With 1, Linux nodes use only the ioctl.",
    "NO_COLOR": "Turns colour off.",
    "XDG_STATE_HOME": "The shell's history is nvmecopy/history in this folder, and the register of "
    "moves is nvmecopy/moves. It is ~/.local/state by default.",
}


def page_name(path: Sequence[str]) -> str:
    return "-".join(["nvmecopy", *path])


def command_page(page: Page) -> str:
    top = not page.path
    takes_device = top or ("DEVICE" in page.usage and page.option("-n") is not None)
    return roff.document(
        page_name(page.path),
        1,
        page.summary,
        {
            "SYNOPSIS": [f"{bold(' '.join(['nvmecopy', *page.path]))} {italic(page.usage)}"],
            "DESCRIPTION": roff.paragraphs(page.paragraphs),
            "COMMANDS": _shell_commands() if page.name == "shell" else _commands(page),
            "OPTIONS": _option_groups(page),
            "DEVICES": _terms(_DEVICES.items()) if takes_device else (),
            "ENVIRONMENT": _terms(_ENVIRONMENT.items()) if top or page.name == "shell" else (),
            "EXIT STATUS": _terms((str(code), text) for code, text in EXIT_CODES.items()),
            "EXAMPLES": roff.verbatim(page.examples),
            "SEE ALSO": [",\n".join(_related(page))],
        },
    )


def _terms(entries: Iterable[tuple[str, str]]) -> Lines:
    return roff.items((bold(term), text) for term, text in entries)


def _commands(page: Page) -> Lines:
    for title, pages in page.sections.items():
        if len(page.sections) > 1:
            yield f".SS {roff.escaped(title)}"
        yield from roff.items((reference(page_name(each.path)), each.summary) for each in pages)


def _shell_commands() -> Lines:
    for title, names in OWN.items():
        yield f".SS {roff.escaped(title)}"
        for page in (describe(registry.load(name), (name,)) for name in names):
            yield from roff.items(
                [(f"{bold(page.name)} {italic(page.usage)}", " ".join(page.paragraphs))]
            )
            if own := [each for each in page.options if not {"-h", "-o"} & set(each.flags)]:
                yield from (".RS", *_options(own), ".RE")


def _option_groups(page: Page) -> Lines:
    for title, options in page.groups.items():
        if title != "Options":
            yield f".SS {roff.escaped(title)}"
        yield from _options(options)


def _options(options: Iterable[Option]) -> Lines:
    for option in options:
        term = ", ".join(map(bold, option.flags))
        text = option.help
        value = option.value
        if value:
            term += f" {italic(value.name)}"
            if value.choices and "|".join(value.choices) != value.name:
                text += f" One of: {', '.join(value.choices)}."
        yield from roff.items([(term, text)])


def _related(page: Page) -> Lines:
    for length in range(len(page.path)):
        yield reference(page_name(page.path[:length]))
    if not page.path:
        yield reference("nvme")
    if page.name in ("", "copy", "decode", "shell", "completion"):
        yield reference("nvmecopy-ranges", 5)

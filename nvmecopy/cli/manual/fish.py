"""The completion script for fish."""

from __future__ import annotations

from collections.abc import Iterator

from nvmecopy.cli.framework.tree import (
    DEVICE_SCHEMES,
    GENERATED,
    NVME_CLASS,
    VFIO_FOLDER,
    Page,
    Value,
)

# Fish has no [0-9] in its wildcards, so the nodes are matched by a pattern.
_HEAD = rf"""# {GENERATED}

# Whether the line starts with these commands.
function __nvmecopy_in
    set -l words (commandline -opc)
    set -l last (math 1 + (count $argv))
    test "$words[2..$last]" = "$argv"
end

# Whether it holds these commands and nothing more.
function __nvmecopy_at
    set -l words (commandline -opc)
    set -e words[1]
    test "$words" = "$argv"
end

function __nvmecopy_devices
    set -l word (commandline -ct | string replace -r -- '^--[a-z-]+=' '')
    if string match -q -- 'sim:*' $word
        set -l start (string unescape -- $word | string sub -s 5)
        for path in "$start"*
            test -d $path; and echo sim:$path/; or echo sim:$path
        end
    else if string match -q -- 'pci:*' $word
        for file in {VFIO_FOLDER}/*/class
            string match -q {NVME_CLASS} <$file; and echo pci:(string split / $file)[-2]
        end
    else
        for node in /dev/n*
            string match -re '^/dev/(?:nvme|ng)[0-9]' $node
        end
        printf '%s\n' {" ".join(DEVICE_SCHEMES)}
    end
end

complete -c nvmecopy -e
complete -c nvmecopy -f
"""


def script(root: Page) -> str:
    return "\n".join([_HEAD, *("\n".join(_lines(page)) + "\n" for page in root.walk())])


def _lines(page: Page) -> Iterator[str]:
    test = "__nvmecopy_at" if page.commands else "__nvmecopy_in"
    start = f"complete -c nvmecopy -n {_quoted(' '.join([test, *page.path]))}"
    for name, each in page.commands.items():
        yield f"{start} -a {name} -d {_quoted(each.summary)}"
    for argument in page.arguments:
        yield f"{start} {_value(argument.value)}"
    for option in page.options:
        flags = (f"-l {f[2:]}" if f.startswith("--") else f"-s {f[1:]}" for f in option.flags)
        value = f" -r {_value(option.value)}" if option.value else ""
        yield f"{start} {' '.join(flags)}{value} -d {_quoted(option.help)}"


def _value(value: Value) -> str:
    files = "-F" if value.kind == "file" else "-f"  # whether fish offers file names too
    words = " ".join(value.choices)
    if value.kind == "device":
        words = "(__nvmecopy_devices)"
    return f"{files} -a {_quoted(words)}" if words else files


def _quoted(text: str) -> str:
    return "'" + text.replace("\\", "\\\\").replace("'", "\\'") + "'"

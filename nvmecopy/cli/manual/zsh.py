"""The completion script for zsh."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterator

from nvmecopy.cli.framework.tree import (
    DEVICE_NODES,
    DEVICE_SCHEMES,
    GENERATED,
    NVME_CLASS,
    VFIO_FOLDER,
    Option,
    Page,
    Value,
)

_HEAD = f"""#compdef nvmecopy
# {GENERATED}

_nvmecopy_device() {{
    if compset -P 'sim:'; then
        _files
        return
    fi
    if compset -P 'pci:'; then
        local file
        for file in {VFIO_FOLDER}/*/class(N); do
            [[ $(<$file) == {NVME_CLASS} ]] && compadd -- ${{file:h:t}}
        done
        return 0
    fi
    local -a nodes=({" ".join(f"{pattern}(N)" for pattern in DEVICE_NODES)})
    local found=1
    compadd -a nodes && found=0
    compadd -S '' {" ".join(DEVICE_SCHEMES)} && found=0
    (( found )) && [[ $PREFIX == /* ]] && _files && found=0
    return found
}}
"""
_TAIL = """# This file is either loaded from $fpath, as the function itself, or sourced.
if [[ ${zsh_eval_context[-1]} == loadautofunc ]]; then
    _nvmecopy "$@"
else
    compdef _nvmecopy nvmecopy
fi
"""


def script(root: Page) -> str:
    functions = ("\n".join(_function(page)) + "\n" for page in root.walk())
    return "\n".join([_HEAD, *functions, _TAIL])


def _name(page: Page) -> str:
    return "_".join(["_nvmecopy", *page.path])


def _function(page: Page) -> Iterator[str]:
    specs = [spec for option in page.options for spec in _option(option)]
    for argument in page.arguments:
        specs.append(("*" if argument.many else "") + _value(argument.value))
    yield f"{_name(page)}() {{"
    if page.commands:
        specs += [":command:->command", "*::argument:->argument"]
        yield "    local curcontext=$curcontext state state_descr line"
        yield "    local -A opt_args"
    flag, end = ("-C", " && return") if page.commands else ("-s", "")
    yield " \\\n        ".join([f"    _arguments {flag}", *map(shlex.quote, specs)]) + end
    if page.commands:
        yield from _dispatch(page)
    yield "}"


def _dispatch(page: Page) -> Iterator[str]:
    yield "    local -a names=("
    for name, each in page.commands.items():
        yield f"        {shlex.quote(f'{name}:{each.summary}')}"
    yield "    )"
    yield "    case $state:$words[1] in"
    yield "        command:*) _describe command names ;;"
    for name, each in page.commands.items():
        yield f"        argument:{name}) {_name(each)} ;;"
    yield "    esac"


def _option(option: Option) -> Iterator[str]:
    rivals = "*" if option.repeatable else f"({' '.join(option.flags)})"
    for flag in option.flags:
        joined = ""
        value = ""
        if option.value:
            joined = "=" if flag.startswith("--") else "+"
            value = _value(option.value)
        yield f"{rivals}{flag}{joined}[{_escaped(option.help)}]{value}"


def _value(value: Value) -> str:
    action = f"({' '.join(value.choices)})" if value.choices else " "
    if value.kind == "device":
        action = "_nvmecopy_device"
    elif value.kind == "file":
        both = f' _alternative "words:word:{action}" "files:file:_files"'
        action = both if value.choices else "_files"
    return f":{_escaped(value.name)}:{action}"


def _escaped(text: str) -> str:
    return re.sub(r"([][\\:])", r"\\\1", text)

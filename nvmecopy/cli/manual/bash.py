"""The completion script for bash. It needs neither Python nor the bash-completion package."""

from __future__ import annotations

import shlex
from collections.abc import Iterator

from nvmecopy.cli.framework.tree import (
    DEVICE_NODES,
    DEVICE_SCHEMES,
    GENERATED,
    NVME_CLASS,
    VFIO_FOLDER,
    Page,
    Value,
)

_TEMPLATE = r"""# @GENERATED@

# Sets flags, commands and arguments. A value is a kind, then any words to offer.
_nvmecopy_command() {
    flags= commands= arguments=()
    case $1 in
@COMMANDS@
    esac
}

# Sets value for "COMMAND/FLAG", and fails if the flag takes none.
_nvmecopy_option() {
    case $1 in
@OPTIONS@
        *) value=; return 1 ;;
    esac
}

_nvmecopy() {
    # Bash breaks words at : and =, so join what had no space between it.
    local line=${COMP_LINE:0:COMP_POINT} words=() word i
    for ((i = 0; i <= COMP_CWORD; i++)); do
        [[ $i == 0 || $line == [[:space:]]* ]] && words+=("")
        line=${line#"${line%%[![:space:]]*}"}
        word=${COMP_WORDS[i]-}
        ((i == COMP_CWORD)) && word=$line
        words[${#words[@]} - 1]+=$word
        line=${line#"$word"}
    done

    local path= flags commands arguments value= count=0 current=${words[${#words[@]} - 1]}
    _nvmecopy_command ""
    for word in "${words[@]:1:${#words[@]}-2}"; do
        if [[ $value ]]; then
            value=
        elif [[ $word == -?* ]]; then
            _nvmecopy_option "$path/$word"
        elif [[ $commands ]]; then
            path+=${path:+-}$word
            _nvmecopy_command "$path"
        else
            count=$((count + 1))
        fi
    done
    if [[ $value ]]; then
        :
    elif [[ $current == --*=* ]]; then
        _nvmecopy_option "$path/${current%%=*}"
        current=${current#*=}
    elif [[ $commands && $current != -* ]]; then
        value="text $commands"
    else
        value=${arguments[count]-}
        [[ ${arguments[0]-} == *... ]] && value=${arguments[0]%...}
        [[ $current == -* || ! $value ]] && value="text $flags"
    fi

    local offers=()
    read -ra offers <<<"$value"
    offers=("${offers[@]:1}")
    if [[ $value == device* && $current == pci:* ]]; then
        for word in @VFIO@/*; do
            [[ -r $word/class && $(<"$word/class") == @CLASS@ ]] && offers+=("pci:${word##*/}")
        done
    elif [[ $value == device* ]]; then
        offers+=(@SCHEMES@)
        for word in @NODES@; do
            [[ -e $word ]] && offers+=("$word")
        done
    fi
    COMPREPLY=()
    for word in "${offers[@]}"; do
        # Only what follows the last : or = is replaced, and that is $2.
        [[ $word == "$current"* ]] && COMPREPLY+=("${word#"${current%"$2"}"}")
    done
    if [[ $value == device* && $current == sim:* ]]; then
        COMPREPLY=()
        compopt -o default
    elif [[ $value == device* && ${COMPREPLY[0]-} == *[:/] ]]; then
        compopt -o nospace
    elif [[ $value == file* && ${#COMPREPLY[@]} != 0 ]]; then
        compopt -o filenames
        mapfile -t -O "${#COMPREPLY[@]}" COMPREPLY < <(compgen -f -- "$2")
    elif [[ $value == file* || $value == device* && $current == /* ]]; then
        compopt -o default
    fi
    return 0
}

complete -F _nvmecopy nvmecopy
"""


def script(root: Page) -> str:
    parts = {
        "GENERATED": GENERATED,
        "COMMANDS": "\n".join(line for page in root.walk() for line in _command(page)),
        "OPTIONS": "\n".join(line for page in root.walk() for line in _options(page)),
        "SCHEMES": " ".join(DEVICE_SCHEMES),
        "VFIO": VFIO_FOLDER,
        "CLASS": NVME_CLASS,
        "NODES": " ".join(DEVICE_NODES),
    }
    text = _TEMPLATE
    for name, part in parts.items():
        text = text.replace(f"@{name}@", part)
    return text


def _value(value: Value, suffix: str = "") -> str:
    return shlex.quote(" ".join([value.kind, *value.choices]) + suffix)


def _command(page: Page) -> Iterator[str]:
    flags = [flag for option in page.options for flag in option.flags if flag.startswith("--")]
    yield f"        {shlex.quote('-'.join(page.path))})"
    yield f"            flags={shlex.quote(' '.join(flags))}"
    if page.commands:
        yield f"            commands={shlex.quote(' '.join(page.commands))}"
    if page.arguments:
        values = (_value(each.value, "..." if each.many else "") for each in page.arguments)
        yield f"            arguments=({' '.join(values)})"
    yield "            ;;"


def _options(page: Page) -> Iterator[str]:
    by_value: dict[str, list[str]] = {}
    for option in page.options:
        if option.value:
            patterns = (f"{'-'.join(page.path)}/{flag}" for flag in option.flags)
            by_value.setdefault(_value(option.value), []).extend(patterns)
    for value, cases in by_value.items():
        yield f"        {'|'.join(cases)}) value={value} ;;"

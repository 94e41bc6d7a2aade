"""`copy --emit nvme-cli`: a plan as a script that needs only sh, coreutils, grep and nvme-cli."""

from __future__ import annotations

import os
import shlex
from collections.abc import Sequence
from typing import Any

from nvmecopy.cli.render.output import Output
from nvmecopy.host.device import Device
from nvmecopy.host.sharing.reservations import Reserved, check_reservations
from nvmecopy.plan.formats import nvme_cli
from nvmecopy.plan.plan import Plan, Via

# `enable_cdfe NODE BITS` sets bits of CDFE, which starts at byte 4 of feature 16h. Under multipath
# Linux may send a command to any controller of the node, so it sets them on each. However the
# script ends, what it has changed is put back.
_ENABLE_CDFE = r"""
work=$(mktemp -d)
put_back() {
  code=$?
  for old in "$work"/*.old; do
    [ -e "$old" ] || continue
    controller=/dev/$(basename "$old" .old)
    nvme set-feature "$controller" --feature-id=0x16 --data-len=512 --data="$old" >/dev/null ||
      { echo "CDFE could not be put back on $controller." >&2; code=1; }
  done
  rm -r "$work"
  exit $code
}
trap put_back EXIT
trap 'exit 130' HUP INT TERM
fail() { echo "Nothing was copied: $1" >&2; exit 1; }
enable_cdfe() {
  names=
  for folder in /sys/class/*/"${1##*/}"/device /sys/class/*/"${1##*/}"/device/nvme*; do
    if grep -sqx live "$folder/state"; then names="$names $(basename "$(realpath "$folder")")"; fi
  done
  for name in ${names:-${1##*/}}; do
    nvme get-feature "/dev/$name" --feature-id=0x16 --raw-binary >"$work/now" &&
      [ "$(wc -c <"$work/now")" = 512 ] || fail "CDFE cannot be read on /dev/$name."
    cdfe=$(od -An -tu1 -j4 -N1 "$work/now")
    [ $((cdfe | $2)) -ne $cdfe ] || continue
    { head -c4 "$work/now"; printf "\\$(printf %o $((cdfe | $2)))"; tail -c+6 "$work/now"; } \
      >"$work/new"
    cp "$work/now" "$work/$name.old"
    nvme set-feature "/dev/$name" --feature-id=0x16 --data-len=512 --data="$work/new" >/dev/null ||
      { rm "$work/$name.old"; fail "CDFE cannot be set on /dev/$name. Newer kernels forbid it."; }
  done
}
""".strip().splitlines()


def emit_nvme_cli(out: Output, device: Device, plans: Sequence[Plan]) -> dict[str, Any]:
    """Print the plans as a shell script, whole or not at all, and return its JSON keys."""
    copies = [line for plan in plans for line in _copy_lines(device, plan)]
    check = nvme_cli.version_check(
        (step.copy, step.ranges) for plan in plans for step in plan.steps(0)
    )
    lines = [check] if check else []
    lines += _cdfe_lines(device, plans)
    lines += copies
    unnamed = sorted({plan.nsid for plan in plans if not _is_node_of(device, plan)})
    for nsid in unnamed:
        out.note(f"Set NS{nsid} to the node of namespace {nsid}.")
    for text in dict.fromkeys(note.text for plan in plans for note in plan.notes if note.warning):
        out.warn(text)
    _warn_of_missing_checks(out, device, plans)
    if len(lines) > 1:
        lines = _in_own_shell(lines, [f"NS{nsid}" for nsid in unnamed])
    script = "\n".join(lines)
    out.verbatim(script)
    return {"nvme_cli": copies, "nvme_cli_check": check, "nvme_cli_script": f"{script}\n"}


def _warn_of_missing_checks(out: Output, device: Device, plans: Sequence[Plan]) -> None:
    """Warn where nvmecopy itself would refuse or check these commands, as a script cannot."""
    if any(plan.unadvertised for plan in plans):
        out.warn("The script makes no spot check. Compare the blocks after it has run.")
    checked = [plan for plan in plans if plan.via != Via.RAW]
    reads = {nsid for plan in checked for nsid in plan.namespaces}
    try:
        check_reservations(device, reads=reads, writes={plan.nsid for plan in checked})
    except Reserved as error:
        error.hint = "The script does not check for that, and some controllers' Copy ignores it."
        out.warn(str(error))


def _copy_lines(device: Device, plan: Plan) -> list[str]:
    if plan.via == Via.HOST:
        raise plan.job.error("the host path has no 'nvme copy' lines. Use --via offload.")
    node = _node(device, plan)
    lines = []
    for step in plan.steps(0):
        if lacking := nvme_cli.beyond_nvme_cli(step.copy, step.ranges):
            raise plan.job.error(f"nvme-cli 2.x has no flags for {lacking}. Leave out --emit.")
        lines.append(" ".join(["nvme copy", node, *nvme_cli.command_flags(step.copy, step.ranges)]))
    return lines


def _cdfe_lines(device: Device, plans: Sequence[Plan]) -> list[str]:
    """Return the lines that enable the plans' formats, all before the first Copy."""
    # Each call names them all, so that a controller behind two nodes is changed only once.
    mask = sum({plan.cdfe for plan in plans})
    calls = [f"enable_cdfe {_node(device, plan)} {mask}" for plan in plans if plan.cdfe]
    return [*_ENABLE_CDFE, *dict.fromkeys(calls)] if calls else []


def _is_node_of(device: Device, plan: Plan) -> bool:
    return device.name.startswith("/") and device.transport.nsid == plan.nsid


def _node(device: Device, plan: Plan) -> str:
    """Return the shell word for the node of a plan's destination."""
    if not _is_node_of(device, plan):
        return f'"$NS{plan.nsid}"'
    node = shlex.quote(device.name)
    if os.path.islink(device.name):
        return f'"$(realpath {node})"'  # nvme-cli 3.1 goes by a node's name, and refuses a link
    return node


def _in_own_shell(lines: list[str], variables: list[str]) -> list[str]:
    """Make the script stop at a failure, without closing a shell that it is pasted into.

    It must stop, because a later command may overwrite what a failed one should have saved.
    """
    passed = "".join(f'{name}="${{{name}:?}}" ' for name in variables)
    resolved = "".join(f'; {name}=$(realpath "${name}")' for name in variables)
    return [f"{passed}sh <<'END'", f"set -e{resolved}", *lines, "END"]

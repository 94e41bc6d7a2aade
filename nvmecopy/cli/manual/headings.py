"""The headings under which long lists of options are shown."""

from __future__ import annotations

CONNECTION = "--timeout --hostnqn --hostid --hdr-digest --data-digest"

_BLOCKS = {
    "Blocks": "--namespace-id --start-block --block-count --count --namespace-zeroes --deac",
    "Data": "--data --metadata --data-size --metadata-size --show-pi",
    "Protection information": "--prinfo --ref-tag --app-tag --app-tag-mask --storage-tag "
    "--storage-tag-check",
    "Other fields of the command": "--limited-retry --force-unit-access --dir-type --dir-spec "
    "--dsm",
}
_PI_FILES = {
    "Files": "--metadata --out --base-metadata --interleaved",
    "Format": "--guard --type --sts --block-size --ms --pi-first",
    "Tags": "--start-block --ref-tag --app-tag --app-tag-mask --storage-tag --storage-tag-mask",
}

# By command. An option that is not named here is shown after those that are.
HEADINGS = {
    "copy": {
        "What goes where": "--range --ranges --sdlba --namespace-id",
        "Sources as in nvme-cli": "--slbs --blocks --snsids --sopts",
        "Planning": "--dry-run --emit --via --format --no-split --raw",
        "Running": "--verify --journal --resume --queue-depth --force --yes",
        "Protection information": "--pi --prinfor --prinfow --storage-tag-check --stcr --stcw "
        "--tag-order",
        "Tags of the destination": "--ref-tag --app-tag --app-tag-mask --storage-tag",
        "Tags expected of the sources": "--expected-ref-tags --expected-app-tags "
        "--expected-app-tag-masks --expected-storage-tags",
        "Other fields of the command": "--force-unit-access --limited-retry --dir-type --dir-spec",
    },
    **dict.fromkeys(("read", "write", "compare", "verify", "write-zeroes"), _BLOCKS),
    "passthru": {
        "The command": "--opcode --admin --namespace-id --cdw2 --cdw3 --cdw10 --cdw11 --cdw12 "
        "--cdw13 --cdw14 --cdw15 --flags --rsvd",
        "Data": "--read --write --data-len --metadata-len --input-file --metadata --prefill "
        "--raw-binary",
    },
    "decode": {
        "Which records": "--opcode --errors --only",
        "What the capture does not say": "--admin --format --word-order --tag-order --pif --sts "
        "--pi-type --id-ctrl --id-ns --nvm-id-ns",
    },
    **dict.fromkeys(("pi generate", "pi check"), _PI_FILES),
    "sim fault": {
        "Which blocks to spoil": "--namespace-id --lba --count --bit",
        "Which command to hit": "--command --nth --times",
        "What happens to it": "--status --dnr --range --out-of-order --ms --block --lose-cache",
    },
}

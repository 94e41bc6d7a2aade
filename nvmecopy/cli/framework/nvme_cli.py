"""What every command knows of nvme-cli's command line, beyond the flags that it shares."""

from __future__ import annotations

import re
from collections.abc import Sequence

import click

from nvmecopy.cli.framework.params import Decorator
from nvmecopy.text.wording import quote

# These begin a long option that only nvmecopy has, so in nvme-cli too they are two short ones.
_CLUSTERS = ("copy -fr", "verify -la", "write-zeroes -la", "write-zeroes -da")


def refused_option(*flags: str, why: str, but: str = "", is_flag: bool = False) -> Decorator:
    """Declare an option of nvme-cli's to say why it cannot be used, unless its value is `but`."""

    def refuse(ctx: click.Context, _: click.Parameter, value: object) -> None:
        if value and value != but:
            ctx.fail(why)

    return click.option(*flags, is_flag=is_flag, hidden=True, expose_value=False, callback=refuse)


def refuse_single_dashes(ctx: click.Context, args: Sequence[str]) -> None:
    """Refuse a word that nvme-cli would take for a long option, and Click for short ones.

    nvme-cli uses getopt_long_only, which tries the beginnings of the long names first. So there
    `-data=out.bin` is --data, and here it would be -d with the file `ata=out.bin`.
    """
    options = [param for param in ctx.command.get_params(ctx) if isinstance(param, click.Option)]
    flags = {flag for option in options for flag in (*option.opts, *option.secondary_opts)}
    valued = {flag for each in options if not (each.is_flag or each.count) for flag in each.opts}
    words = iter(args)
    while (word := next(words, "--")) != "--":
        if re.match(r"-[^-=].", word):
            start = "-" + word.partition("=")[0]
            # Every command of nvme-cli has --dry-run, and not all of ours do.
            meant = sorted(flag for flag in flags | {"--dry-run"} if flag.startswith(start))
            if meant and f"{ctx.command.name} {word}" not in _CLUSTERS:
                ours = " or ".join(flag for flag in meant if flag in flags)
                advice = f"Write {ours}" if ours else "This command has no --dry-run"
                ctx.fail(f"{quote(word)} reads as a long option with one dash. {advice}.")
            # In a cluster, the first option that takes a value takes all that follows.
            word = "-" + word[1:].lstrip("".join(f[1] for f in flags - valued if len(f) == 2))
        if word in valued:
            next(words, None)

"""The `completion` command."""

from __future__ import annotations

import click

from nvmecopy.cli.framework.command import command
from nvmecopy.cli.manual.files import completion_text
from nvmecopy.cli.render.output import Output


@command(
    "completion",
    example=[
        "source <(nvmecopy completion bash)",
        "nvmecopy completion zsh > ~/.zfunc/_nvmecopy",
        "nvmecopy completion fish > ~/.config/fish/completions/nvmecopy.fish",
        "nvmecopy completion schema > ranges.schema.json",
    ],
)
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish", "schema"], case_sensitive=False))
def completion(out: Output, shell: str) -> None:
    """Print the completion script for bash, zsh or fish.

    'schema' prints the JSON Schema of range files instead, which gives completion to editors.
    """

    text = completion_text(shell)
    out.document({"shell": shell, "text": text})
    out.verbatim(text.removesuffix("\n"))

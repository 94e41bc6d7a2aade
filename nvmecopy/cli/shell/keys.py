"""Telling a paste from typing, on terminals that do not mark pastes.

There each pasted line would be entered by itself: the rows of a dump would be taken for separate
structures, and a block of commands would carry on after a failure.
"""

from __future__ import annotations

import select

from prompt_toolkit.enums import DEFAULT_BUFFER
from prompt_toolkit.filters import has_focus
from prompt_toolkit.key_binding import KeyBindings, KeyPress, KeyPressEvent
from prompt_toolkit.key_binding.bindings.named_commands import get_by_name
from prompt_toolkit.keys import Keys

from nvmecopy.cli.shell.lines import command_of
from nvmecopy.cli.shell.registry import registry

_PAUSE = 0.04  # seconds: longer than the gaps in a paste, and shorter than those in typing


def key_bindings() -> KeyBindings:
    keys, editing = KeyBindings(), has_focus(DEFAULT_BUFFER)

    @keys.add(Keys.ControlM, filter=editing)
    @keys.add(Keys.ControlJ, filter=editing)
    def enter(event: KeyPressEvent) -> None:
        following, buffer = _following(event), event.current_buffer
        if following and event.data + following.data == "\r\n":
            return  # one line end, and its second half comes here too
        unfinished = command_of(buffer.text) and buffer.text.endswith("\\")
        if unfinished or _is_text(following):
            buffer.cursor_position = len(buffer.text)
            buffer.insert_text("\n")
        else:
            buffer.validate_and_handle()

    @keys.add(Keys.Tab, filter=editing)
    def tab(event: KeyPressEvent) -> None:
        text = event.current_buffer.text
        typing = command_of(text) or any(name.startswith(text) for name in registry.places)
        if (not text or "\n" in text or not typing) and _is_text(_following(event)):
            event.current_buffer.insert_text("\t")
        else:
            get_by_name("menu-complete").call(event)

    return keys


def _following(event: KeyPressEvent) -> KeyPress | None:
    """The next key, if it comes at once."""
    processor, source = event.app.key_processor, event.app.input
    if not processor.input_queue and select.select([source.fileno()], [], [], _PAUSE)[0]:
        processor.feed_multiple(source.read_keys())
    return next((key for key in processor.input_queue if key.key != Keys.CPRResponse), None)


def _is_text(key: KeyPress | None) -> bool:
    return key is not None and (key.data.isprintable() or key.data in "\r\n\t") and key.data != ""

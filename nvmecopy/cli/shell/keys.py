"""Enter and Tab, which also tell a paste from typing on terminals that do not mark pastes.

There each pasted line would be entered by itself: the rows of a dump would be taken for separate
structures, and a block of commands would carry on after a failure.
"""

from __future__ import annotations

import re
import select

from prompt_toolkit.buffer import Buffer
from prompt_toolkit.completion import CompleteEvent, get_common_complete_suffix
from prompt_toolkit.enums import DEFAULT_BUFFER
from prompt_toolkit.filters import has_focus
from prompt_toolkit.key_binding import KeyBindings, KeyPress, KeyPressEvent
from prompt_toolkit.keys import Keys

from nvmecopy.cli.shell.lines import command_of
from nvmecopy.cli.shell.registry import registry

_PAUSE = 0.04  # seconds: longer than the gaps in a paste, and shorter than those in typing


def key_bindings() -> KeyBindings:
    keys = KeyBindings()
    editing = has_focus(DEFAULT_BUFFER)

    @keys.add(Keys.ControlM, filter=editing)
    @keys.add(Keys.ControlJ, filter=editing)
    def enter(event: KeyPressEvent) -> None:
        buffer = event.current_buffer
        rest = [event.data]
        while (key := _following(event)) and _is_text(key):
            event.app.key_processor.input_queue.remove(key)
            rest.append(key.data)
        text = re.sub("\r\n?", "\n", "".join(rest))
        continued = command_of(buffer.text) and (buffer.text + text).endswith("\\\n")
        entered = text.endswith("\n") and not continued
        if added := text.removesuffix("\n") if entered else text:
            buffer.cursor_position = len(buffer.text)
            buffer.insert_text(added)
        if entered:
            buffer.validate_and_handle()

    @keys.add(Keys.Tab, filter=editing)
    def tab(event: KeyPressEvent) -> None:
        text = event.current_buffer.text
        typing = command_of(text) or any(name.startswith(text) for name in registry.places)
        if not (text and typing) and _is_text(_following(event)):
            event.current_buffer.insert_text("\t")
        else:
            _complete(event.current_buffer)

    return keys


def _complete(buffer: Buffer) -> None:
    """Finish the word as far as it is certain, as bash does, and only then walk the menu."""
    if not (buffer.complete_state and buffer.complete_state.current_completion):
        document = buffer.document
        asked = CompleteEvent(completion_requested=True)
        found = list(buffer.completer.get_completions(document, asked))
        if len(found) == 1:
            buffer.apply_completion(found[0])
            buffer.insert_text("" if found[0].text.endswith(("/", ":")) else " ")
            return
        if common := get_common_complete_suffix(document, found):
            buffer.insert_text(common)
            return
    if buffer.complete_state:
        buffer.complete_next()
    else:
        buffer.start_completion()


def _following(event: KeyPressEvent) -> KeyPress | None:
    """Return the next key, if it comes at once."""
    processor = event.app.key_processor
    source = event.app.input
    if not processor.input_queue and select.select([source.fileno()], [], [], _PAUSE)[0]:
        processor.feed_multiple(source.read_keys())
    return next((key for key in processor.input_queue if key.key != Keys.CPRResponse), None)


def _is_text(key: KeyPress | None) -> bool:
    return key is not None and (key.data.isprintable() or key.data in "\r\n\t") and key.data != ""

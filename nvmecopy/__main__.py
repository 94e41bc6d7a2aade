"""The program's entry."""

import atexit
import gc
import sys


def main() -> None:
    # Start-up makes many objects and little garbage, and at the end the system takes all back.
    # So only the first collection is late, and a long run's garbage does not pile up.
    gc.set_threshold(100_000)
    gc.callbacks.append(lambda *_: gc.set_threshold(10_000))
    atexit.register(gc.freeze)
    try:
        from nvmecopy.cli import main as command_line  # noqa: PLC0415
    except KeyboardInterrupt:
        sys.exit(130)  # nothing has begun, so there is nothing to report
    command_line.main()


if __name__ == "__main__":
    main()

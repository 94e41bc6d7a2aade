"""The program's entry."""

import sys


def main() -> None:
    try:
        from nvmecopy.cli import main as command_line  # noqa: PLC0415
    except KeyboardInterrupt:
        sys.exit(130)  # nothing has begun, so there is nothing to report
    command_line.main()


if __name__ == "__main__":
    main()

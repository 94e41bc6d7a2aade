"""Makes the guest's `nvmecopy` start quickly: under emulation, its imports take seconds.

This process imports everything once and then forks for each command line. The command on PATH
becomes a client that hands over its arguments, folder and standard streams.
"""

import os
import shutil
import signal
import socket
import sys
import traceback
from pathlib import Path

import nvmecopy.transport.ioctl.control
import nvmecopy.transport.ioctl.passthrough  # noqa: F401
from nvmecopy.cli import main

SOCKET = "/run/nvmecopy.socket"
CLIENT = f"""#!{sys.executable} -IS
import _socket, _struct, posix, sys
server = _socket.socket(_socket.AF_UNIX)
server.connect({SOCKET!r})
streams = (_socket.SOL_SOCKET, _socket.SCM_RIGHTS, _struct.pack("3i", 0, 1, 2))
server.sendmsg(["\\0".join([posix.getcwd(), *sys.argv[1:]]).encode()], [streams])
posix._exit(server.recv(1)[0])
"""


def serve(client):
    message, streams, *_ = socket.recv_fds(client, 1 << 16, 3)
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
    # The old objects remember what kind of file each stream was.
    sys.stdin, sys.stdout = os.fdopen(0, closefd=False), os.fdopen(1, "w", closefd=False)
    folder, *arguments = message.decode().split("\0")
    os.chdir(folder)
    try:
        code = main.run(arguments)
    except Exception:
        traceback.print_exc()
        code = 70
    sys.stdout.flush()
    client.send(bytes([code]))


if __name__ == "__main__":
    for name in main.cli.list_commands(None):
        main.cli.get_command(None, name)
    listener = socket.create_server(SOCKET, family=socket.AF_UNIX)
    Path(shutil.which("nvmecopy")).write_text(CLIENT)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    if os.fork():
        os._exit(0)
    while True:
        with listener.accept()[0] as connection:
            if not os.fork():
                serve(connection)
                os._exit(0)

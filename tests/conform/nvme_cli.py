"""Running `--scripts` files on a simulator, with a stand-in for nvme-cli and for sysfs.

The stand-in knows only the two passthru commands, and prints what nvme-cli 2.13 does. The guest
tests run the scripts with the real one.
"""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from nvmecopy.errors import TransportError
from nvmecopy.protocol.entries import Sqe
from nvmecopy.transport.base import Request

# A script finds no other program, so these tests fail if it needs more than coreutils.
COREUTILS = ("cat", "cp", "date", "dd", "head", "mktemp", "od", "realpath", "rm", "tr")
# It hands its words to this process, and prints the answer.
NVME = """#!{bash}
echo "$PWD $*" >&{requests}
IFS= read -r -d '' answer <&{answers}
echo "${{answer:1}}" >&2
exit "${{answer:0:1}}"
"""


class Host:
    """A Linux host in a folder. `devices` are its controllers, nvme0 first."""

    def __init__(self, root, *devices):
        self.root, self.devices, self.sent = root, devices, []
        for name in ("bin", "dev", "proc"):
            (root / name).mkdir(parents=True)
        for name in COREUTILS:
            (root / "bin" / name).symlink_to(shutil.which(name))
        for name in ("mounts", "swaps"):
            (root / "proc" / name).touch()
        for number, device in enumerate(devices):
            (root / f"dev/nvme{number}").touch()
            self.put(f"sys/class/nvme/nvme{number}/model", device.controller.mn)
            for nsid in device.nsids:
                disk = f"nvme{number}n{nsid + 10}"  # a disk's number is not its NSID
                self.put(f"sys/class/nvme/nvme{number}/{disk}/nsid", nsid)
                self.put(f"sys/block/{disk}/wwid", f"eui.{nsid}")

    def put(self, name, text):
        (self.root / name).parent.mkdir(parents=True, exist_ok=True)
        (self.root / name).write_text(f"{text}\n")

    def run(self, script, *arguments, stdin=subprocess.DEVNULL, **environment):
        """Return a script's exit code and output. By default it gets every controller."""
        bash = shutil.which("bash")
        nodes = [f"{self.root}/dev/nvme{number}" for number in range(len(self.devices))]
        (requests, their_requests), (their_answers, answers) = os.pipe(), os.pipe()
        self.put("bin/nvme", NVME.format(bash=bash, requests=their_requests, answers=their_answers))
        (self.root / "bin/nvme").chmod(0o755)
        with (
            tempfile.TemporaryFile() as output,
            open(requests) as lines,
            open(answers, "w") as replies,
            subprocess.Popen(
                [bash, script, *(arguments or nodes)],
                env={"PATH": self.root / "bin", "TMPDIR": self.root, "YES": "1"} | environment,
                stdin=stdin,
                stdout=output,
                stderr=output,
                pass_fds=[their_requests, their_answers],
            ) as process,
        ):
            os.close(their_requests)
            os.close(their_answers)
            for line in lines:
                print(self.answer(*line.split()), end="\0", file=replies, flush=True)
            code = process.wait()
            output.seek(0)
            return code, output.read().decode()

    def answer(self, folder, command, node, *words):
        """Carry out one command line, and return its exit code followed by its output."""
        flags = dict(word.lstrip("-").partition("=")[::2] for word in words)
        admin = {"admin-passthru": True, "io-passthru": False}[command]
        controller, _, disk = Path(node).name.removeprefix("nvme" if admin else "ng").partition("n")
        nsid = int(flags.get("namespace-id", "0"))
        assert admin or int(disk) == nsid + 10
        fields = {k: int(v, 0) for k, v in flags.items() if k.startswith(("cdw", "opcode"))}
        sqe = bytes(Sqe(nsid=nsid, **fields))
        files = [Path(folder, flags.get(name, "none")) for name in ("input-file", "metadata")]
        lengths = [int(flags.get(name, "0")) for name in ("data-len", "metadata-len")]
        if "write" in flags:
            buffers = [
                file.read_bytes() if n else b"" for file, n in zip(files, lengths, strict=True)
            ]
            assert list(map(len, buffers)) == lengths
            request = Request(sqe, admin, *buffers)
        else:
            request = Request(sqe, admin, b"", b"", *lengths)
        self.sent.append(request)
        try:
            response = self.devices[int(controller)].execute(request)
        except TransportError:
            return "1passthru: Input/output error"
        status = response.status
        if not status.ok:
            debug = f"\nresult       : {response.dw0:08x}" if "vv" in flags else ""
            return f"1NVMe status: Some Name: Some text({status.code | status.dnr << 14:#x}){debug}"
        for file, content in zip(files, (response.data, response.metadata), strict=True):
            if content:
                file.write_bytes(content)
        return f"0IO Command Some Name is Success and result: {response.dw0:#010x}"

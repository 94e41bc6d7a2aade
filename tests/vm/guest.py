"""A throwaway Linux guest with QEMU's NVMe controller. docs/testing.md describes its use."""

import hashlib
import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import tarfile
import tempfile
from base64 import b64decode, b64encode
from pathlib import Path
from typing import NamedTuple

SETUP = Path(__file__).with_name("setup")
TREE = Path(__file__).parents[2]
SHARED = ("nvmecopy", "examples", "completions", "tests/vm", "tests/transport", "benchmarks")
LIBRARIES = "usr/lib/x86_64-linux-gnu"
BOOT_SECONDS = 300
# When a Copy fails at its first range, QEMU reads counters that it never set, and aborts if
# they are not small (block_account_one_io).
ZEROING_MALLOC = "glibc.malloc.perturb=255:glibc.malloc.tcache_count=0"

BIG = "logical_block_size=4096,physical_block_size=4096"
# NSID: size in MiB, and properties of QEMU's nvme-ns device.
NAMESPACES = {
    1: (512, "mssrl=128,mcl=1024,msrc=127"),
    2: (64, "mssrl=128,mcl=1024,msrc=127"),
    3: (64, "ms=8,pi=1"),
    4: (64, f"{BIG},ms=16,pi=1,pif=2"),
    5: (64, f"{BIG},ms=16,pi=2,pif=2"),
    6: (64, BIG),
    7: (64, f"{BIG},zoned=on,zoned.zone_size=4M"),
    8: (64, "ms=8,pi=3,mset=1"),
}


def build_folder():
    """Where `setup` puts the guest."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nvmecopy-vm"
    cache = Path(os.environ.get("NVMECOPY_VM_CACHE") or default)
    return cache / hashlib.sha256(SETUP.read_bytes()).hexdigest()[:12]


def is_built():
    return (build_folder() / "ready").exists()


class GuestError(Exception):
    """The guest did not boot, or stopped answering."""


class Result(NamedTuple):
    code: int
    stdout: str
    stderr: str
    raw: bytes  # standard output, undecoded

    @property
    def json(self):
        return json.loads(self.stdout)

    @property
    def words(self):
        """Both streams on one line, to search whatever the wrapping."""
        return " ".join(f"{self.stdout} {self.stderr}".split())

    def __repr__(self):
        return f"exit {self.code}\n--- stdout\n{self.stdout[-4000:]}\n--- stderr\n{self.stderr}"


class Guest:
    """Boots `kernel` ("old", "new" or "latest") with blank namespaces.

    "latest" runs on the backported QEMU, and has an IOMMU. With `stock`, QEMU runs as users run it,
    without ZEROING_MALLOC. Guests share no writable file.
    """

    def __init__(
        self, kernel, namespaces=NAMESPACES, *, cpus=1, multipath=False, controller="", stock=False
    ):
        self.kernel = kernel
        self._tunables = "" if stock else ZEROING_MALLOC
        self._root = build_folder() / "root"
        self._qemu = build_folder() / "backports" if kernel == "latest" else self._root
        self._folder = Path(tempfile.mkdtemp(prefix="nvmecopy-vm-"))
        self._process = None
        try:
            self._pack_tree()
            machine = self._machine(len(namespaces), cpus)
            machine += self._nvme(namespaces, multipath, controller)
            self._boot(machine)
        except BaseException:
            self.close()
            raise

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def run(self, script, *, stdin=b"", timeout=180):
        """Run bash text as root in /work, stopping at the first command that fails."""
        data = stdin.encode() if isinstance(stdin, str) else stdin
        request = {"script": script, "stdin": b64encode(data).decode(), "timeout": timeout}
        reply = self._exchange(json.dumps(request).encode() + b"\n", timeout + 30)
        out, err = b64decode(reply["stdout"]), b64decode(reply["stderr"])
        result = Result(
            reply["code"], out.decode(errors="replace"), err.decode(errors="replace"), out
        )
        assert not reply["timed_out"], f"killed after {timeout} s: {script}\n{result!r}"
        return result

    def ok(self, script, **options):
        """Like `run`, for a script that must succeed."""
        result = self.run(script, **options)
        assert result.code == 0, f"{script}\n{result!r}"
        return result

    def python(self, source, **options):
        """Run Python text that must succeed. It can import nvmecopy and tests.vm.inside."""
        return self.ok("python3 -", stdin=source, **options)

    def put(self, path, data):
        self.ok(f"cat >{shlex.quote(path)}", stdin=data)

    def get(self, path):
        return self.ok(f"cat {shlex.quote(path)}").raw

    def close(self):
        self._stop()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _program(self, tree, name):
        """A command line that runs a program of `tree` on the host, without a chroot."""
        loader = self._root / LIBRARIES / "ld-linux-x86-64.so.2"
        libraries = f"{tree / LIBRARIES}:{self._root / LIBRARIES}"
        return [loader, "--library-path", libraries, tree / "usr/bin" / name]

    def _pack_tree(self):
        tree = self._folder / "tree"
        for name in SHARED:
            if (TREE / name).is_dir():
                shutil.copytree(TREE / name, tree / name, ignore=lambda *_: ["__pycache__"])
        # Compiling under emulation takes twenty times as long. A file with a syntax error fails
        # in the test that imports it.
        compile_all = ["-m", "compileall", "-qq", "--invalidation-mode", "unchecked-hash", tree]
        environment = {"PYTHONHOME": self._root / "usr"}
        subprocess.run([*self._program(self._root, "python3"), "-B", *compile_all], env=environment)
        with tarfile.open(self._folder / "tree.tar", "w") as archive:
            archive.add(tree, ".")

    def _machine(self, namespace_count, cpus):
        boot = self._root / "boot"
        words = "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests init_on_alloc=0"
        words += " no_timer_check"  # a busy host fails that check, and the kernel panics
        iommu = []
        if self.kernel == "latest":
            iommu = ["-M", "q35", "-device", "intel-iommu"]  # before the devices that it serves
            # With iommu=pt the kernel's own drivers do without the cost of translation.
            words += " intel_iommu=on iommu=pt"
        trees = (self._qemu, self._root)
        firmware = [tree / "usr/share" / name for tree in trees for name in ("qemu", "seabios")]
        return [
            *iommu,
            *(word for folder in firmware for word in ("-L", folder)),
            *("-nodefaults", "-no-user-config", "-no-reboot", "-display", "none"),
            *("-m", "1536", "-smp", str(cpus), "-serial", "file:console"),
            *("-kernel", boot / f"{self.kernel}.kernel", "-initrd", boot / f"{self.kernel}.initrd"),
            *("-append", f"{words} namespaces={namespace_count}"),
            *(
                "-drive",
                f"file={self._root.with_name('root.img')},format=raw,if=virtio,snapshot=on",
            ),
            *("-drive", "file=tree.tar,format=raw,if=virtio,readonly=on"),
            *("-device", "virtio-serial", "-device", "virtserialport,chardev=agent,nr=1"),
        ]

    def _nvme(self, namespaces, multipath, controller):
        properties = ",".join(filter(None, ["nvme,serial=lab0", controller]))
        if multipath:
            arguments = ["-device", "nvme-subsys,id=sub", "-device", f"{properties},subsys=sub"]
        else:
            arguments = ["-device", properties]
        shared = "on" if multipath else "off"
        for nsid, (mebibytes, extra) in namespaces.items():
            with open(self._folder / f"ns{nsid}", "wb") as image:
                image.truncate(mebibytes << 20)
            drive = f"file=ns{nsid},if=none,format=raw,id=d{nsid},discard=unmap,cache=unsafe"
            device = f"nvme-ns,drive=d{nsid},nsid={nsid},shared={shared},{extra}".rstrip(",")
            arguments += ["-drive", drive, "-device", device]
        return arguments

    def _boot(self, machine):
        if _kvm_is_likely():
            try:
                return self._start([*machine, "-accel", "kvm", "-cpu", "host"], 30)
            except GuestError:
                self._stop()
        return self._start([*machine, "-accel", "tcg", "-cpu", "Westmere"], BOOT_SECONDS)

    def _start(self, machine, seconds):
        # The guest powers off when this socket closes, so none outlives a killed test run.
        self._socket, theirs = socket.socketpair()
        self._replies = self._socket.makefile("rb")
        agent = ["-chardev", f"socket,id=agent,fd={theirs.fileno()}"]
        with theirs, open(self._folder / "qemu.log", "wb") as log:
            self._process = subprocess.Popen(
                [*self._program(self._qemu, "qemu-system-x86_64"), *agent, *machine],
                cwd=self._folder,
                env={
                    "TMPDIR": self._folder,
                    "GLIBC_TUNABLES": self._tunables,
                    "QEMU_MODULE_DIR": self._qemu / LIBRARIES / "qemu",
                },
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[theirs.fileno()],
            )
        self._exchange(b"", seconds)

    def _stop(self):
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._replies.close()
            self._socket.close()
            self._process = None

    def _exchange(self, request, seconds):
        try:
            self._socket.settimeout(seconds)
            if request:
                self._socket.sendall(request)
            return json.loads(self._replies.readline())
        except (OSError, ValueError) as error:
            logs = [self._folder / name for name in ("console", "qemu.log")]
            text = "".join(log.read_text(errors="replace")[-4000:] for log in logs if log.exists())
            raise GuestError(f"The {self.kernel} guest does not answer.\n{text}") from error


def _kvm_is_likely():
    # Some hypervisors offer /dev/kvm without the hardware behind it, and it cannot boot a kernel.
    hardware = re.search(r"\b(vmx|svm)\b", Path("/proc/cpuinfo").read_text())
    return bool(hardware) and os.access("/dev/kvm", os.R_OK | os.W_OK)

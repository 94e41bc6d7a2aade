"""A PCI function's registers and DMA through VFIO (linux/vfio.h), with the type 1 IOMMU only."""

from __future__ import annotations

import ctypes
import errno
import mmap
import os
import struct
from contextlib import ExitStack, suppress

from nvmecopy.errors import TransportError
from nvmecopy.transport.base import Options, Transport
from nvmecopy.transport.ioctl.kernel import Kernel
from nvmecopy.transport.pci.controller import PciTransport
from nvmecopy.transport.pci.memory import DmaRegion
from nvmecopy.transport.pci.sysfs import NO_IOMMU, VFIO_DRIVER, PciFunction

_SET_IOMMU = 0x3B66
_GROUP_GET_STATUS = 0x3B67
_GROUP_SET_CONTAINER = 0x3B68
_GROUP_GET_DEVICE_FD = 0x3B6A
_DEVICE_GET_REGION_INFO = 0x3B6C
_IOMMU_MAP_DMA = 0x3B71
_TYPE1V2_IOMMU = 3
_GROUP_VIABLE = 1
_READ_AND_WRITE = 3
_BAR0_REGION = 0
_CONFIG_REGION = 7
_GROUP_STATUS = struct.Struct("=II")  # size, flags
_REGION_INFO = struct.Struct("=IIIIQQ")  # size, flags, index, capabilities, length, offset
_DMA_MAP = struct.Struct("=IIQQQ")  # size, flags, our address, the device's address, length

# The Command register of the configuration space, and its bits.
_COMMAND = 4
_MEMORY_SPACE = 1 << 1
_BUS_MASTER = 1 << 2
_INTERRUPT_DISABLE = 1 << 10
_FIRST_ADDRESS = 1 << 32  # above the window that x86 keeps for interrupts

_ADVICE = {
    errno.EACCES: "Run as root, for example with sudo.",
    errno.ENOENT: "Run 'modprobe vfio-pci'; a container must be given /dev/vfio.",
    errno.ENOMEM: "Run as root, raise 'ulimit -l', or lower --queue-depth.",
    errno.EPERM: "VFIO needs interrupt remapping, and the right to the device. See dmesg.",
}


def open_function(kernel: Kernel, function: PciFunction, options: Options) -> Transport:
    """Drive a controller that is bound to vfio-pci."""
    if function.group is None:
        raise TransportError(f"{function.name}: {NO_IOMMU}", sent=False)
    if function.driver != VFIO_DRIVER:
        raise TransportError(
            f"{function.name} is bound to {function.driver or 'no driver'}, not to {VFIO_DRIVER}. "
            f"Take it with 'nvmecopy pci bind {function.name}'.",
            sent=False,
        )
    return PciTransport(function.name, VfioDevice(kernel, function), options)


def open_group(kernel: Kernel, function: PciFunction) -> int:
    """Open the function's IOMMU group, which the kernel gives to one holder at a time."""
    try:
        return kernel.open(kernel.dev / f"vfio/{function.group}", os.O_RDWR)
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise _failure(function.name, "open its IOMMU group", error) from None
    raise TransportError(
        f"{function.name} is open already, and only one program at a time can drive it. Wait for "
        f"that program, or end it; 'fuser -v /dev/vfio/{function.group}' names it.",
        sent=False,
    )


class VfioDevice:
    """An open function. If the process dies, the kernel stops its DMA before it frees memory."""

    def __init__(self, kernel: Kernel, function: PciFunction) -> None:
        self._kernel = kernel
        self._name = function.name
        self._next_address = _FIRST_ADDRESS
        with ExitStack() as stack:
            try:
                self._open(function, stack)
            except OSError as error:
                raise _failure(self._name, "open it through VFIO", error) from None
            self._resources = stack.pop_all()

    def read(self, offset: int) -> int:
        return self._registers[offset >> 2]

    def write(self, offset: int, value: int) -> None:
        self._registers[offset >> 2] = value

    def allocate(self, size: int, page_size: int) -> DmaRegion:
        size += -size % page_size
        address = self._next_address
        try:
            # Shared memory, so that a fork cannot part this process from the controller's pages.
            memory = mmap.mmap(-1, size, mmap.MAP_SHARED)
            start = ctypes.addressof(ctypes.c_char.from_buffer(memory))
            mapping = _DMA_MAP.pack(_DMA_MAP.size, _READ_AND_WRITE, start, address, size)
            self._ioctl(self._container, _IOMMU_MAP_DMA, mapping)
        except OSError as error:
            raise _failure(self._name, f"map {size} bytes for DMA", error) from None
        # The page behind stays unmapped, so that an overrun is stopped by the IOMMU.
        self._next_address += size + page_size
        return DmaRegion(memoryview(memory), address)

    def allow_dma(self, allowed: bool) -> None:
        command = _MEMORY_SPACE | _INTERRUPT_DISABLE | (_BUS_MASTER if allowed else 0)
        # A function that refuses this has left the bus, and its registers will say so.
        with suppress(OSError):
            place = self._config + _COMMAND
            others = int.from_bytes(os.pread(self._device, 2, place), "little") & ~_BUS_MASTER
            os.pwrite(self._device, (others | command).to_bytes(2, "little"), place)

    def close(self) -> None:
        """Release the function, which the kernel then resets, and only after it the mappings."""
        self._resources.close()

    def _open(self, function: PciFunction, stack: ExitStack) -> None:
        kernel = self._kernel
        self._container = kernel.open(kernel.dev / "vfio/vfio", os.O_RDWR)
        stack.callback(os.close, self._container)
        group = open_group(kernel, function)
        stack.callback(os.close, group)
        _, status = self._ioctl(group, _GROUP_GET_STATUS, _GROUP_STATUS.pack(_GROUP_STATUS.size, 0))
        if not _GROUP_STATUS.unpack(status)[1] & _GROUP_VIABLE:
            raise TransportError(
                f"{self._name}: the kernel still drives another device of its IOMMU group. "
                "'nvmecopy pci list' shows the group.",
                sent=False,
            )
        self._ioctl(group, _GROUP_SET_CONTAINER, struct.pack("=i", self._container))
        self._ioctl(self._container, _SET_IOMMU, _TYPE1V2_IOMMU)
        self._device, _ = self._ioctl(group, _GROUP_GET_DEVICE_FD, function.address.encode())
        stack.callback(os.close, self._device)
        self._config = self._region(_CONFIG_REGION)[1]
        self.allow_dma(False)  # this also switches the registers on
        size, offset = self._region(_BAR0_REGION)
        bar = stack.enter_context(mmap.mmap(self._device, size, offset=offset))
        # An item of this view is one 32-bit access, which is what a register needs.
        self._registers = stack.enter_context(memoryview(bar).cast("I"))

    def _region(self, index: int) -> tuple[int, ...]:
        """Return a region's size, and its offset in the device's file."""
        query = _REGION_INFO.pack(_REGION_INFO.size, 0, index, 0, 0, 0)
        return _REGION_INFO.unpack(self._ioctl(self._device, _DEVICE_GET_REGION_INFO, query)[1])[4:]

    def _ioctl(self, fd: int, request: int, argument: bytes | int) -> tuple[int, bytes]:
        """Return the call's result, and its structure as the kernel left it."""
        buffer = ctypes.create_string_buffer(b"")
        if isinstance(argument, bytes):
            buffer = ctypes.create_string_buffer(argument)
            argument = ctypes.addressof(buffer)
        result = self._kernel.ioctl(fd, request, argument)
        if result < 0:
            raise OSError(-result, os.strerror(-result))
        return result, buffer.raw[:-1]


def _failure(name: str, action: str, error: OSError) -> TransportError:
    advice = _ADVICE.get(error.errno or 0, "See dmesg.")
    return TransportError(f"{name}: cannot {action}: {error.strerror}. {advice}", sent=False)

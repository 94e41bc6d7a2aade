#!/bin/bash
# Process 1 of the guest. The working tree's packages are in /opt.
export PATH=/usr/local/bin:/usr/sbin:/usr/bin LANG=C.UTF-8 HOME=/root PYTHONPATH=/opt
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t tmpfs run /run
mount -t tmpfs tmp /tmp
mkdir -p /dev/pts /dev/shm /work
mount -t devpts pts /dev/pts
mount -t tmpfs -o size=75% work /work
ln -s /proc/self/fd /dev/fd
ln -s /proc/self/fd/0 /dev/stdin
ln -s /proc/self/fd/1 /dev/stdout
ln -s /proc/self/fd/2 /dev/stderr
ip link set lo up
modprobe -a configfs nvme
mount -t configfs config /sys/kernel/config
ln -s /opt/examples /work/examples

cat >/usr/local/bin/nvmecopy <<'PYTHON'
#!/usr/bin/python3
import sys
from nvmecopy.cli.main import main
sys.exit(main())
PYTHON
chmod +x /usr/local/bin/nvmecopy

cd /work && python3 -m tests.vm.inside.agent
busybox poweroff -f

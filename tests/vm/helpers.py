"""Shell lines that serve the simulator in a guest, and connect the kernel to it."""

NQN = "nqn.2026-01.org.example:nvmecopy"
URL = f"tcp://127.0.0.1:4420/{NQN}"

SERVE = """
modprobe nvme-tcp
nvmecopy sim create lab.img
nvmecopy sim serve sim:lab.img -v >served 2>log &
echo $! >pid
until grep -q connect served; do kill -0 $!; sleep 0.2; done
"""
# The printed line, as a user would paste it. Namespaces appear a little later.
CONNECT = """
$(tail -1 served) {flags}
for n in 1 2 3 4 5 6 7; do
  until path=$(grep -lx $n /sys/block/nvme1n*/nsid); do sleep 0.2; done
  name=$(basename $(dirname $path))
  until [ -e /dev/$name -a -e /dev/${{name/nvme/ng}} ]; do sleep 0.2; done
  ln -sf /dev/$name /run/rblk$n; ln -sf /dev/${{name/nvme/ng}} /run/rns$n
done 2>/dev/null
"""

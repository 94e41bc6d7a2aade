"""`bench` on Linux 7.3: through the kernel, which forbids CDFE, and over `pci:`."""

AREAS = "--scratch 1:4096+2048 --scratch 2:4096+1024"
BENCH = f"{AREAS} --blocks 8 --ranges 4 --queue-depth 8 --seconds 0.1 --yes -o json"


def ways(items):
    return [(item["via"], item["nsid"]) for item in items]


def test_only_pci_times_copy_across_namespaces(latest_guest):
    kernel = latest_guest.ok(f"nvmecopy bench /dev/nvme0 {BENCH}").json
    assert ways(kernel["results"]) == [("offload", 1), ("host", 1), ("host", 2)]
    assert "nvmecopy pci bind" in kernel["left_out"][0]["reason"]
    name = latest_guest.ok("nvmecopy pci bind /dev/nvme0 --yes").stdout.strip()
    direct = latest_guest.ok(f"nvmecopy bench {name} {BENCH}").json
    assert ways(direct["results"]) == [("offload", 1), ("host", 1), ("offload", 2), ("host", 2)]
    assert {item["host_limited"] for item in direct["results"]} == {None}

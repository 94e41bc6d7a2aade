"""Linux reads what `move` and `copy --from` leave in a namespace with Type 2 PI."""


def test_linux_reads_type_2_blocks_that_were_moved_or_cloned(boot):
    guest = boot("new", {1: (32, "ms=8,pi=2")})
    # QEMU gives bad PI to unwritten blocks beside written ones, so all are written first.
    guest.ok("""
        dd if=/dev/zero of=/run/blk1 bs=1M oflag=direct \\
            iflag=count_bytes count=$(blockdev --getsize64 /run/blk1)
        printf ',4M\\n,4M\\n' | sfdisk -q /run/blk1
        for n in 1 2; do ln -s $(realpath /run/blk1)p$n p$n; done
        head -c 4M /dev/urandom >data
        dd if=data of=p1 bs=1M oflag=direct
        dd if=data of=/run/blk1 bs=1M seek=12 oflag=direct
        nvmecopy copy --from p1 --to p2 --verify
        dd if=p2 bs=1M iflag=direct | cmp - data
        nvmecopy move /run/blk1 --range 12MiB+4MiB --sdlba 13MiB --journal j --verify
        dd if=/run/blk1 bs=1M skip=13 count=4 iflag=direct | cmp - data
    """)
    # Tags that pass through are what Linux refuses, so the reads above do prove something.
    passed = guest.ok("nvmecopy copy --from p1 --to p2 --pi pass")
    assert "Linux reads only" in passed.words
    assert guest.run("dd if=p2 of=/dev/null bs=1M iflag=direct").code != 0

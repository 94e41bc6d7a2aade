"""The worked case of docs/making-room.md runs as it is written, and leaves the files whole."""

from tests.doc_examples import examples, matches
from tests.helpers import ROOT

DISK = r"""
printf 'label: gpt\nsize=16MiB\nsize=24MiB\n' | sfdisk -q /dev/nvme0n1
mkfs.ext4 -qF -L projects /dev/nvme0n1p1
mkfs.ext4 -qF -L archive /dev/nvme0n1p2
mount --mkdir /dev/nvme0n1p1 /srv/projects
mount --mkdir /dev/nvme0n1p2 /srv/archive
head -c 10M /dev/urandom >/srv/projects/data
head -c 16M /dev/urandom >/srv/archive/data
cksum /srv/*/data >sums
"""
# The new file fits only if partition 1 has grown, and then it covers partition 2's old place.
CHECK = """
head -c 14M /dev/zero >/srv/projects/more
umount /srv/projects /srv/archive
e2fsck -fn /dev/nvme0n1p1
e2fsck -fn /dev/nvme0n1p2
mount LABEL=projects /srv/projects
mount LABEL=archive /srv/archive
cksum /srv/*/data | cmp - sums
"""


def test_room_is_made_as_the_page_shows(boot):
    guest = boot("new", {1: (64, "mssrl=2048,mcl=2048")})
    guest.ok(DISK)
    for command, shown in examples(ROOT / "docs" / "making-room.md", "shellsession"):
        result = guest.run(f"exec 2>&1; {command}")
        print(f"$ {command}\n{result.stdout}")
        assert result.code == (2 if shown.startswith("Error:") else 0)
        assert matches(shown, result.stdout), f"The page shows:\n{shown}"
    guest.ok(CHECK)

"""Linux nodes against the real driver, both ways; inside/driver_checks.py has the bodies."""

import pytest


def check(guest, name):
    guest.python(f"from tests.vm.inside.driver_checks import *; both_ways({name})", timeout=90)


@pytest.mark.parametrize(
    "name",
    [
        "every_kind_of_node_reaches_every_namespace",
        "metadata_travels_beside_the_data",
        "a_first_read_of_metadata_leaves_the_shared_zero_page_alone",
        "the_completion_has_its_dwords",
        "the_largest_transfer_works_and_more_is_explained",
        "threads_do_not_mix_their_commands",
        "a_claim_keeps_others_from_mounting",
        "the_unprivileged_are_told_what_they_need",
        "a_command_that_times_out_is_sent_once",
    ],
)
def test_driver(guest, name):
    check(guest, name)


def test_multipath_heads_are_routed_and_guarded(boot):
    guest = boot("new", {1: (16, ""), 2: (16, "")}, multipath=True)
    guest.ok("ls -d /sys/class/nvme/nvme0/nvme0c0n1")
    check(guest, "every_kind_of_node_reaches_every_namespace")
    check(guest, "a_claim_keeps_others_from_mounting")

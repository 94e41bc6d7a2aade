"""`nvmecopy copy` on Linux and QEMU. nvme-cli or dd writes the sources and reads the results."""

import random

import pytest

from tests.vm.peer import fetch, payload, renumbered, seed

BEHAVIOR = "nvme get-feature /dev/nvme0 -f 0x16 -l 512 --raw-binary"


def copy(guest, arguments):
    report = guest.ok(f"nvmecopy copy {arguments} -v -o json").json
    assert report["ok"]
    assert report["blocks_copied"] == report["blocks_total"]
    return report


def formats(report):
    return {bytes.fromhex(command["sqe"])[49] & 0xF for command in report["commands"]}


def test_format_0_gathers_ranges(guest):
    source = seed(guest, 1, 100, 200)
    report = copy(guest, "/run/blk1 --range 250+50 --range 101-110 --range 100+1 --sdlba 10001")
    assert (formats(report), report["command_count"]) == ({0}, 1)
    before, *landed, after = fetch(guest, 1, 10000, 63)
    assert landed == source[150:] + source[1:11] + source[:1]
    assert before.data == after.data == bytes(512)


@pytest.mark.parametrize(("nsid", "format"), [(3, 0), (4, 1)])
def test_type_1_gets_the_reference_tags_of_its_new_place_across_a_split(guest, nsid, format):
    source = seed(guest, nsid, 16, 100, app_tag=0x1234)
    ranges = "--range 16+100 --range 20+60"
    report = copy(guest, f"/dev/nvme0 -n {nsid} {ranges} --sdlba 1000 --app-tag 0x5678 --verify")
    assert (formats(report), report["command_count"]) == ({format}, 2)
    expected = renumbered(source + source[4:64], 1000, app_tag=0x5678)
    assert fetch(guest, nsid, 1000, 80) + fetch(guest, nsid, 1080, 80) == expected


def test_type_2_passes_its_tags_through(old_guest):
    source = seed(old_guest, 5, 0, 8, ref_tag=0x0A0B0C0D0E0F, app_tag=0x1122)
    assert formats(copy(old_guest, "/run/ns5 --range 0+8 --sdlba 64 --verify")) == {1}
    assert fetch(old_guest, 5, 64, 8, ref_tag=0x0A0B0C0D0E0F) == source


def test_extended_metadata_is_copied_with_its_data(old_guest):
    old_guest.put("in", random.Random(8).randbytes(4096))
    old_guest.ok("nvme write /run/ns8 -s 0 -c 7 -z 4096 -p 8 -a 0x1234 -d in")
    copy(old_guest, "/run/ns8 --range 0+8 --sdlba 64 --verify")
    read = "nvme read /run/ns8 -c 7 -z 4160 -p 4 -d out -s {} >&2; cat out"
    source, landed = (old_guest.ok(read.format(slba)).raw for slba in (0, 64))
    assert landed == source
    assert landed[:512] == old_guest.get("in")[:512]


def test_format_2_crosses_namespaces_and_puts_cdfe_back(old_guest):
    source, behavior = seed(old_guest, 2, 0, 20), old_guest.ok(BEHAVIOR).raw
    assert behavior[2:6] == b"\1\0\0\0"
    assert formats(copy(old_guest, "/run/ns1 --range 2:0+20 --sdlba 20000")) == {2}
    assert fetch(old_guest, 1, 20000, 20) == source
    assert old_guest.ok(BEHAVIOR).raw == behavior


def test_cdfe_is_put_back_after_a_failure(old_guest):
    seed(old_guest, 3, 400, 8, app_tag=0x1234)
    behavior = old_guest.ok(BEHAVIOR).raw
    tags = "--expected-app-tags 0x4321 --expected-app-tag-masks 0xffff"
    result = old_guest.run(f"nvmecopy copy /run/ns1 -N 3 -s 400 -b 7 {tags} -d 21000 -o json")
    assert (result.code, result.json["failure"]["status"]) == (1, 0x283)
    assert old_guest.ok(BEHAVIOR).raw == behavior


def test_format_3_copies_between_namespaces_of_one_format(boot):
    settings = "logical_block_size=4096,physical_block_size=4096,ms=16,pi=1,pif=2"
    guest = boot("old", {4: (16, settings), 5: (16, settings)})
    source = seed(guest, 4, 258, 8)
    assert formats(copy(guest, "/run/ns5 --range 4:258+8 --sdlba 7 --verify")) == {3}
    assert fetch(guest, 5, 7, 8) == renumbered(source, 7)


def test_16b_pi_is_inserted_and_stripped(old_guest):
    source = seed(old_guest, 2, 500, 16)
    copy(old_guest, "/run/ns3 --range 2:500+16 --sdlba 3000 --app-tag 0x1122 --verify")
    inserted = fetch(old_guest, 3, 3000, 16)
    assert payload(inserted) == payload(source)
    assert inserted == renumbered(inserted, 3000, app_tag=0x1122)
    copy(old_guest, "/run/ns1 --range 3:3000+16 --sdlba 30000 --verify")
    assert fetch(old_guest, 1, 30000, 16) == source


def test_a_source_just_behind_the_destination_is_no_overlap(old_guest):
    own, other = seed(old_guest, 1, 816, 4), seed(old_guest, 2, 800, 4)
    copy(old_guest, "/run/ns1 --range 1:816+4 --range 1:816+2 --range 2:800+4 --sdlba 806")
    assert fetch(old_guest, 1, 806, 10) == own + own[:2] + other


def test_inserting_into_full_size_ranges_lands_the_right_data(old_guest):
    source = seed(old_guest, 2, 2000, 512)
    copy(old_guest, "/run/ns3 --range 2:2000+512 --sdlba 8000")
    assert payload(fetch(old_guest, 3, 8000, 512)) == payload(source)


def test_a_job_that_alternates_namespaces_lands_despite_qemus_bug(old_guest):
    own, other = seed(old_guest, 1, 600, 16), seed(old_guest, 2, 600, 16)
    ranges = "--range 2:600+8 --range 1:600+8 --range 2:608+8 --range 1:608+8"
    copy(old_guest, f"/run/ns1 {ranges} --sdlba 40000")
    assert fetch(old_guest, 1, 40000, 32) == other[:8] + own[:8] + other[8:] + own[8:]


def test_the_newer_kernel_explains_a_cross_namespace_job(new_guest):
    seed(new_guest, 2, 0, 8)
    result = new_guest.run("nvmecopy copy /run/ns1 --range 2:0+8 --sdlba 20000")
    assert result.code == 3, result
    for words in ("Host Behavior Support", "even for root", "2h and 3h", "--via host", "NVMe/TCP"):
        assert words in result.words
    assert payload(fetch(new_guest, 1, 20000, 8)) == [bytes(512)] * 8


def test_a_dry_run_knows_that_the_newer_kernel_forbids_cdfe(new_guest):
    result = new_guest.run("nvmecopy copy /run/ns3 --range 2:100+300 -d 5000 --dry-run")
    assert (result.code, "even for root" in result.words) == (3, True), result


def test_via_auto_finishes_a_cross_namespace_job_on_the_newer_kernel(new_guest):
    source = seed(new_guest, 2, 100, 300)
    result = new_guest.ok("nvmecopy copy /run/ns3 --range 2:100+300 -d 5000 --via auto --verify")
    assert "Host Behavior Support" in result.words and "Read and Write commands" in result.words
    assert payload(fetch(new_guest, 3, 5000, 300)) == payload(source)


@pytest.mark.parametrize("options", ["-d 300000 --queue-depth 1", "-d 400000 --queue-depth 16"])
def test_a_job_of_many_commands(new_guest, options):
    rng = random.Random(options)
    data = rng.randbytes(4096 * 512)
    ranges = [(rng.randrange(3800), rng.choice([1, 2, 9, 129, 290])) for _ in range(300)]
    lines = (f"- {{slba: {200000 + slba}, count: {count}}}\n" for slba, count in ranges)
    new_guest.put("job.yaml", "ranges:\n" + "".join(lines))
    new_guest.ok("dd of=/run/blk1 bs=1M seek=200000b oflag=seek_bytes", stdin=data)
    report = copy(new_guest, f"/run/ns1 --ranges job.yaml --verify {options}")
    expected = b"".join(data[slba * 512 :][: count * 512] for slba, count in ranges)
    assert report["command_count"] == -(-len(expected) // 512 // 1024) > 20
    place = f"skip={options.split()[1]}b count={len(expected)} iflag=skip_bytes,count_bytes"
    assert new_guest.ok(f"dd if=/run/blk1 bs=1M {place}").raw == expected


def test_a_zoned_copy_follows_the_write_pointer_across_zones(new_guest):
    source = seed(new_guest, 7, 0, 120)
    ranges = "--range 0+120 " * 10
    copy(new_guest, f"/run/ns7 {ranges} --sdlba 1024 --queue-depth 8 --verify")
    assert fetch(new_guest, 7, 1984, 64) + fetch(new_guest, 7, 2048, 56) == source
    zones = new_guest.ok("nvme zns report-zones /run/ns7 -s 2048 -d 1 -o json").json
    assert zones["zone_list"][0]["wp"] == 1024 + 1200
    result = new_guest.run("nvmecopy copy /run/ns7 --range 0+8 --sdlba 3000")
    assert result.code == 2, result
    assert "write pointer" in result.words


def test_a_raw_failure_names_the_range_from_dword_0(guest):
    ranges = "--range 0+8 --range 8+8 --range 99999999+8"
    result = guest.run(f"nvmecopy copy /run/ns1 --raw {ranges} --sdlba 50000 -o json")
    failure = result.json["failure"]
    assert result.code == 1
    assert [failure[key] for key in ("status", "dnr", "dw0", "range")] == [0x080, True, 2, 2]


def test_an_emitted_line_whose_reference_tag_is_zero_passes_its_check(new_guest):
    source = seed(new_guest, 3, 0, 8)
    new_guest.ok("nvmecopy copy /run/ns3 --range 0+8 -d 1000 --dry-run --emit nvme-cli | sh")
    assert payload(fetch(new_guest, 3, 1000, 8)) == payload(source)


@pytest.mark.parametrize("nsid", [3, 4])
def test_stock_nvme_cli_runs_the_emitted_lines(new_guest, nsid):
    source = seed(new_guest, nsid, 16, 100, app_tag=0x1234)
    job = "--range 16+100 --range 20+60 -A 0x1234,0x1234 --sdlba 3000 --app-tag 0x5678"
    new_guest.ok(f"nvmecopy copy /run/ns{nsid} {job} --dry-run --emit nvme-cli | bash -e")
    expected = renumbered(source + source[4:64], 3000, app_tag=0x5678)
    assert fetch(new_guest, nsid, 3000, 80) + fetch(new_guest, nsid, 3080, 80) == expected

"""The `decode` command, and the ways back from a capture to a command."""

import gzip
import io
import json
import shlex

import pytest

from nvmecopy.capture.forms import trace
from nvmecopy.protocol.commands.copy import (
    Copy,
    LittleEndianWideSourceRange,
    SourceRange,
    WideSourceRange,
)
from nvmecopy.protocol.commands.io import Write
from nvmecopy.protocol.status import Status
from tests.capture.helpers import CQE, RANGES, SQE, extents, paste, pick, rules
from tests.helpers import CAPTURES, capture

PCAP = CAPTURES / "nvme-tcp.pcap"


def words(text):
    return " ".join(text.split())


def test_tables_give_position_value_and_meaning(nvmecopy):
    result = nvmecopy("decode -v", SQE.hex(), RANGES.hex(), CQE.hex())
    assert result.code == 0
    for expected in (
        "CDW12 [7:0] nr 1 Number of Ranges: 2 ranges (0's based)",
        "Range slba 15:8 nlb 17:16 Blocks To LBA 0 101 49 50 10001 1 2300 99 100 10051",
        "Dword 0 points at range 1 (LBAs 2300-2399)",
        "done: LBAs 10001-10050. Uncertain: LBAs 10051-10150.",
    ):
        assert expected in words(result.out)


def test_a_few_records_show_only_the_fields_that_matter(nvmecopy):
    brief = nvmecopy("decode", CAPTURES / "dmesg.txt").out
    full = nvmecopy("decode -v", CAPTURES / "dmesg.txt").out
    assert len(brief.splitlines()) < 40 < 90 < len(full.splitlines())
    for shown in ("sdlba 10001", "nr 0", "prinfor 0x5", "LBA Out of Range. Do not retry."):
        assert shown in words(brief)
    assert "fua" in full and "fua" not in brief
    controller = nvmecopy("decode", CAPTURES / "id-ctrl.bin").out
    assert "ocfs" in controller and "wctemp" not in controller


def test_a_record_is_chosen_by_the_number_in_the_listing(nvmecopy):
    for source in (PCAP, CAPTURES / "ftrace.txt"):
        numbers = [line.split()[0] for line in nvmecopy("decode", source).out.splitlines()]
        listed = nvmecopy("decode -o json", source).json["records"]
        chosen = nvmecopy(f"decode -o json --at {numbers[1]} --at {numbers[-2]}", source)
        assert chosen.json["records"] == [listed[1], listed[-2]]
    assert "no record to show" in nvmecopy("decode --at 9999", PCAP).err


def test_a_kernel_log_without_a_failure_says_how_to_get_one_logged(nvmecopy):
    result = nvmecopy("decode", stdin=b"[    1.500000] nvme nvme0: 8/0/0 default/read/poll\n")
    assert (result.code, "passthru_err_log_enabled" in result.err) == (2, True)


def test_caps_answers_from_what_other_tools_print(nvmecopy):
    def caps(text):
        return nvmecopy("caps --identify - -o json", stdin=text.encode()).json

    keys = "mn copy ocfs nvmcsa"
    assert pick(caps(paste("smartctl-oncs")), keys) == ("Example NV 2T", True, None, False)
    assert caps(paste("smartctl-namespace"))["copy"] is False
    assert caps(paste("nvmecontrol-identify"))["copy"] is None
    spdk = paste("spdk-identify")
    assert pick(caps(spdk), keys) == ("Example NV 4T", True, None, None)
    assert caps(spdk.replace("Copy:                        S", "Copy: Not S"))["copy"] is False
    both = caps(spdk + "oncs : 0x15f\nocfs : 0x1\n")
    assert pick(both, keys) == ("Example NV 4T", True, 1, False)
    assert pick(both["namespaces"][0], "nsid mssrl_bytes") == (1, 65536)
    assert "differ in oncs" in caps(spdk + "oncs : 0x5f\n")["failure"]["message"]


def test_hex_words_standard_input_and_files_are_alike(nvmecopy, tmp_path):
    for name, raw in (("a.bin", SQE), ("b.bin", RANGES), ("c.bin", CQE)):
        (tmp_path / name).write_bytes(raw)
    whole = SQE + RANGES + CQE
    results = [
        nvmecopy("decode -o json " + whole.hex(" ")),
        nvmecopy("decode -o json -", stdin=whole),
        nvmecopy("decode sqe -o json", stdin=gzip.compress(whole.hex().encode())),
        nvmecopy("decode -o json", *sorted(tmp_path.iterdir())),
    ]
    for result in results:
        (record,) = result.json["records"]
        assert (extents(record), record["completion"]["dw0"]) == ([(101, 50), (2300, 100)], 1)


def test_statuses(nvmecopy):
    assert "Data Transfer Error" in (both := nvmecopy("decode 0x4004").out)
    assert "with the phase bit (a raw CQE, smartctl), it is Invalid Field in Command" in both
    for line, codes in (
        ("status 0x4183 644", [0x183, 0x284]),
        ("status sct 1 sc 83", [0x183]),
        ("invalid field in command", [0x002]),
        ("status LBA_RANGE", [0x080]),
    ):
        found = nvmecopy(f"decode {line} -o json").json["records"]
        assert [record["completion"]["status"] for record in found] == codes


def test_many_records_take_a_line_each_and_filters_choose(nvmecopy):
    assert len(nvmecopy("decode", PCAP).out.splitlines()) == 71
    lines = nvmecopy("decode --opcode copy", PCAP).out.splitlines()
    assert lines[0] == "   232  Copy ns 1 101+50 2300+100 331+10 215+10 to 10001: ok"
    assert "! CDFE has not enabled" in lines[4]
    assert nvmecopy("decode --opcode 0x19 -v", PCAP).out.count("Source ranges") == 5

    def packets(flags):
        found = nvmecopy(f"decode -o json {flags}", PCAP).json["records"]
        return [record["source"]["packet"] for record in found]

    assert packets("--opcode Copy --errors") == [235, 238, 241, 244]
    assert packets("--opcode copy --errors --only 2") == [238]
    assert packets("--opcode 2") == sorted(
        packets("--opcode read") + packets("--opcode get-log-page")
    )
    assert packets("--opcode zone-append,compare") == []


def test_identify_files_and_flags_reach_the_decoder(nvmecopy):
    command = bytes(Copy(nsid=4, format=1, tags=3 << 30 | 7)) + bytes(
        WideSourceRange(nlb=128, slba=500)
    )
    files = f"--id-ns 4:{CAPTURES}/id-ns-4.nvme-cli-hex.txt --nvm-id-ns {CAPTURES}/nvm-id-ns-4.json"
    files += f" --id-ctrl {CAPTURES}/id-ctrl.bin"
    (record,) = nvmecopy(f"decode -o json {files}", stdin=command).json["records"]
    assert (rules(record), record["command"]["ref_tag"]) == (["mcl", "mssrl"], 3 << 30 | 7)
    for pif in ("2", "64b"):
        (record,) = nvmecopy(f"decode -o json --pif {pif} --sts 18", stdin=command).json["records"]
        assert pick(record["command"], "storage_tag ref_tag") == (3, 7)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("missing.pcap", "missing.pcap: cannot read it"),
        ("/", "Name a file, not a folder"),
        ("rangs 00", "Did you mean 'ranges'?"),
        ("0x4183 --opcode cpy", "Did you mean 'copy'?"),
        ("0x4183 --pif 5", "no PI format"),
        ("0x4183 --pif 1 --sts 3", "takes an STS of 16 to 64"),
        ("status 0x12345", "no status"),
        (f"0x4183 --id-ns {CAPTURES}/dmesg.txt", "expected one id-ns"),
        ("0x4183 --emit yaml", "no Copy command"),
    ],
)
def test_refusals(nvmecopy, line, message):
    result = nvmecopy(f"decode {line} -o json")
    assert (result.code, result.json["ok"], result.json["records"]) == (2, False, [])
    assert message in result.json["failure"]["message"]


def test_json_is_whole_when_the_input_fails_half_way(nvmecopy):
    raw = bytearray(capture("nvme-tcp.pcap"))
    at = raw.index(bytes.fromhex("0403484c70000000")) - 66 - 16
    raw[at + 8 : at + 12] = b"\xff" * 4
    result = nvmecopy("decode -o json", stdin=bytes(raw))
    assert (result.code, result.json["ok"]) == (2, False)
    assert len(result.json["records"]) > 60
    assert "the capture file is damaged" in result.json["failure"]["message"]


def test_json_is_written_as_the_input_arrives(monkeypatch):
    from nvmecopy.cli.main import run

    output, written = io.StringIO(), []

    class Slow(io.RawIOBase):
        def read(self, size):
            written.append(output.getvalue().count('"source"'))
            if len(written) == 4:
                raise KeyboardInterrupt
            return capture("dmesg.txt")

    stdin = type("Input", (), {"buffer": Slow(), "isatty": lambda self: False})
    monkeypatch.setattr("sys.stdin", stdin())
    monkeypatch.setattr("sys.stdout", output)
    assert run(["decode", "-o", "json"]) == 130
    assert written == [0, 1, 4, 7]  # the last line may have wrapped, and the one before is a Copy
    assert json.loads(output.getvalue())["failure"]["message"] == "Interrupted."


def replayed(nvmecopy, yaml, flags=""):
    result = nvmecopy(f"copy --raw --dry-run --ranges - -o json {flags}", stdin=yaml)
    assert result.code == 0, result.err
    return [pick(sent, "sqe descriptors") for sent in result.json["commands"]]


def bare(sqe):
    return bytes(Copy.decode(sqe).replace(cid=0, psdt=0, dptr=0)).hex()


@pytest.mark.parametrize("index", range(1, 6))
def test_capture_to_yaml_to_the_same_bytes(nvmecopy, index):
    chosen = f"decode --opcode copy --only {index}"
    (record,) = nvmecopy(f"{chosen} -o json", PCAP).json["records"]
    emitted = nvmecopy(f"{chosen} --emit yaml", PCAP)
    sqe, descriptors = pick(record["command"], "sqe descriptors")
    assert replayed(nvmecopy, emitted.raw) == [(bare(bytes.fromhex(sqe)), descriptors)]
    assert not emitted.err


@pytest.mark.parametrize(
    ("nsid", "format", "layout", "flags"),
    [
        (3, 0, SourceRange, ""),
        (3, 2, SourceRange, "--pif 0"),
        (6, 1, WideSourceRange, ""),
        (6, 3, WideSourceRange, "--pif 2 --sts 18"),
        (5, 3, LittleEndianWideSourceRange, "--pif 1 --sts 32 --tag-order little"),
    ],
)
def test_every_field_survives_the_way_back(nvmecopy, nsid, format, layout, flags):
    tags = 0xF1E2_D3C4_B5A6_9788_7960 >> {3: 48, 6: 32, 5: 0}[nsid]
    command = Copy(nsid=nsid, format=format, nr=1, sdlba=1 << 40, tags=tags, lbat=0x1234, lbatm=0)
    command = command.replace(prinfor=0xD, prinfow=6, stcr=True, stcw=True, fua=True, lr=True)
    command = command.replace(dtype=2, dspec=0xABCD, cetype=1, cev=0x4321)
    source = layout(slba=9, nlb=0xFFFF, tags=tags - 1, elbat=0x1122, elbatm=0x3344, cetype=1, cev=5)
    cross = {"snsid": nsid, "fco": True} if format > 1 else {}
    data = bytes(source.replace(**cross)) + bytes(layout(slba=1, snsid=cross.get("snsid", 0)))
    emitted = nvmecopy(f"decode --emit yaml {flags}", stdin=bytes(command) + data)
    order = "--tag-order little" if "little" in flags else ""
    assert replayed(nvmecopy, emitted.raw, order) == [(bytes(command).hex(), data.hex())]
    assert ("--tag-order little" in emitted.err) == bool(order)


def test_emit_warns_of_what_it_drops_and_refuses_to_guess(nvmecopy):
    dropped = nvmecopy("decode --emit yaml", stdin=SQE + RANGES[:19] + b"\1" + RANGES[20:])
    assert "reserved bits" in dropped.err
    assert replayed(nvmecopy, dropped.raw) == [(bare(SQE), RANGES.hex())]
    text = SQE.hex() + RANGES.hex() + "\n" + capture("dmesg.txt").decode()
    refused = nvmecopy("decode --emit yaml", stdin=text.encode())
    assert (refused.code, refused.out) == (2, "")
    assert "line 2 cannot be replayed, because the capture lacks nsid, tags" in refused.err


def listed(failure):
    return {
        state: [pick(extent, "nsid slba count") for extent in failure[state]]
        for state in ("done", "uncertain", "untouched")
    }


def test_a_replay_stops_at_a_failure_and_lists_no_block_twice(nvmecopy):
    yaml = nvmecopy("decode --emit yaml", PCAP).raw
    result = nvmecopy("copy --raw --ranges - -o json", stdin=yaml)
    assert (result.code, result.json["command_count"]) == (1, 2)
    assert listed(result.json["failure"]) == {
        "done": [(1, 10001, 16), (1, 10025, 146)],
        "uncertain": [(1, 10017, 8)],
        "untouched": [(1, 7, 4), (2, 7, 4)],
    }
    assert "--keep-going" in result.json["failure"]["mend"]


def test_a_replay_can_go_on_past_failures(nvmecopy):
    job = "destination: {{nsid: 1, slba: {}}}\nranges: [{{slba: {}, count: 8}}]\n"
    copies = [(100, 0), (200, 99999999), (300, 0), (200, 99999999)]
    yaml = "---\n".join(job.format(*copy) for copy in copies).encode()
    result = nvmecopy("copy --raw --keep-going --ranges - -o json", stdin=yaml)
    assert (result.code, result.json["command_count"]) == (1, 4)
    assert [pick(each, "job status") for each in result.json["failures"]] == [(1, 0x80), (3, 0x80)]
    failure = result.json["failure"]
    assert pick(failure, "job status message") == (1, 0x80, "2 of 4 copies failed.")
    assert listed(failure)["done"] == [(1, 100, 8), (1, 300, 8)]
    assert listed(failure)["uncertain"] + listed(failure)["untouched"] == [(1, 200, 8)]
    assert "Copy 4 of 4: Copy failed with LBA Out of Range" in result.err
    sound = nvmecopy("copy --raw --keep-going --range 0+8 -d 100 -o json")
    assert (sound.code, sound.json["failures"]) == (0, [])
    assert nvmecopy("copy --keep-going --range 0+8 -d 100").code == 2


def test_a_replay_does_not_go_on_after_a_command_without_a_completion(nvmecopy, tmp_path):
    image = tmp_path / "lab.img"
    assert nvmecopy("sim create", image).code == 0
    assert nvmecopy(f"sim fault {image} power-loss --block 1").code == 0
    yaml = "---\n".join(
        f"destination: {{nsid: 1, slba: {slba}}}\nranges: [{{slba: 0, count: 8}}]\n"
        for slba in (100, 200)
    )
    line = f"copy sim:{image} --raw --keep-going --ranges - --yes -o json"
    result = nvmecopy(line, stdin=yaml.encode())
    assert (result.code, listed(result.json["failure"])["untouched"]) == (3, [(1, 200, 8)])


def test_the_nvme_cli_line_sends_the_same_bytes(nvmecopy):
    plan = "copy -n 3 --range 16+8 --range 100+4 --sdlba 5000 --dry-run"
    (line,) = [s for s in nvmecopy(f"{plan} --emit nvme-cli").out.splitlines() if "nvme copy" in s]
    flags = [word for word in shlex.split(line) if word.startswith("--")]
    again = nvmecopy("copy --raw --dry-run -o json", *flags).json["commands"]
    assert again == nvmecopy(f"{plan} -v -o json").json["commands"]


def test_a_trace_decodes_with_its_tags_split(nvmecopy, tmp_path):
    path = tmp_path / "trace.log"
    sent = nvmecopy(
        "copy -n 6 --range 10+300 --sdlba 5000 --storage-tag 5 -v -o json --trace", path
    )
    found = nvmecopy("decode --opcode copy -o json", path).json["records"]
    assert [r["command"]["descriptors"] for r in found] == [
        command["descriptors"] for command in sent.json["commands"]
    ]
    assert pick(found[0]["command"], "storage_tag ref_tag") == (5, 5000)
    assert (found[0]["completion"]["status"], found[0]["findings"]) == (0, [])
    emitted = nvmecopy("decode --emit yaml", path).raw
    assert replayed(nvmecopy, emitted) == [
        pick(c, "sqe descriptors") for c in sent.json["commands"]
    ]


def test_copy_and_the_shell_show_the_descriptors_bytes(nvmecopy):
    line = "copy -n 6 --range 258+8 -d 5000 --raw --format 1 --expected-ref-tags 0x0a0b"
    dump = [
        "00: 00000000 00000000 02010000 00000000",
        "10: 07000000 00000000 00000000 00000000",
        "20: 00000a0b 00000000",
    ]
    shown = "\n".join(["The descriptors' bytes:", *dump])
    assert shown in nvmecopy(f"{line} --dry-run -v").out
    assert shown in nvmecopy("shell sim:", stdin=f"{line}\nlast\n".encode()).out
    (pasted,) = nvmecopy("decode -o json", stdin=shown.encode()).json["records"]
    assert extents(pasted) == [(258, 8)]


def test_the_trace_format(nvmecopy):
    line = trace.entry(SQE, False, RANGES, Status(0x183, dnr=True), 1)
    assert trace.header() == "# nvmecopy trace 1 tag-order=big\n"
    data = RANGES[:49].hex()
    assert line == f"io sqe={SQE.hex()} length=64 data={data} status=0x4183 dw0=0x00000001\n"
    secret = trace.entry(bytes(Write(nsid=1)), False, b"\x5e" * 512)
    assert secret.endswith(" length=512 status=none\n")
    (record,) = nvmecopy("decode -o json", stdin=secret.encode()).json["records"]
    assert record["completion"] is None
    for cut in (40, 150, len(line) - 2):
        assert "Line 1: this line of the trace" in nvmecopy("decode", stdin=line[:cut].encode()).err
    assert "format version 2" in nvmecopy("decode", stdin=b"# nvmecopy trace 2\n").err


def test_a_finding_that_many_ranges_share_is_said_once(nvmecopy):
    ranges = b"".join(bytes(SourceRange(slba=100 + n)) for n in range(40))
    capture = bytes(Copy(nsid=1, sdlba=100, nr=43)) + ranges + bytes(4 * 32)
    assert words(nvmecopy("decode", stdin=capture).out).partition("Findings")[2] == (
        " - Range 0: The source, LBA 100, overlaps the destination, LBAs 100-143. Ranges 1-39: "
        "likewise. - Ranges 40-43: The descriptor is all zeros, which means one block from LBA 0. "
        "It may never have been filled in, or NR may be too large."
    )
    assert len(nvmecopy("decode -o json", stdin=capture).json["records"][0]["findings"]) == 44


@pytest.mark.parametrize(
    ("text", "ending"),
    [
        (paste("id-ctrl-text"), "descriptor formats 0h, 1h: within one namespace only."),
        (paste("id-ns-text"), "One Copy writes up to 512 blocks (2 MiB), from up to 64 ranges"),
        ("oncs : 0x5f", "The controller has no Copy command"),
        ("oncs : 0x15f", "It has Copy. Its descriptor formats are in OCFS, which the capture"),
        ("nsze : 0x100\nflbas : 0", "Unknown without mssrl, mcl, msrc, lbafs"),
        (capture("nvm-id-ns-4.json").decode(), "LBA format 6 takes descriptor format 1h or 3h"),
    ],
    ids=range(6),
)
def test_identify_data_ends_with_what_it_means_for_copy(nvmecopy, text, ending):
    last = nvmecopy("decode", stdin=text.encode()).out.splitlines()[-1]
    assert last.startswith("For Copy: ")
    assert ending in last


def test_failures_without_a_status_count_as_errors(nvmecopy):
    text = "".join(paste(f"dmesg-{name}") for name in ("timeout", "block-layer", "ref-tag")) * 2
    result = nvmecopy("decode --errors", stdin=text.encode())
    assert "Copy ? to ?: timed out" in result.out
    assert "6 records: 6 failed" in result.err


def test_authentication_messages_are_named(nvmecopy):
    assert "ok; DH-HMAC-CHAP_Challenge" in nvmecopy("decode", CAPTURES / "linux-dhchap.pcap").out

"""The audit log's rotation and search, over a real folder."""

import json
import shutil
from pathlib import Path

import pytest

from reknit_cluster import limits
from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.runtime import Runtime
from reknit_cluster.telemetry.audit_lines import Selection, time_text
from reknit_node.audit_log.search import find_page
from reknit_node.audit_log.segments import LIVE_FILE, Segments

START = 1_700_000_000
pytestmark = pytest.mark.limits(audit_segment_bytes=10_000, audit_bytes_max=300_000)


class WatchedDisk(Disk):
    """Remembers which logs were read beyond their first line."""

    def __init__(self, root, runtime):
        super().__init__(root)
        self.runtime, self.scanned = runtime, set()

    def read(self, path, offset, size):
        if path.endswith(".jsonl") and size != 4 * limits.KIB:
            self.scanned.add(path)
        return super().read(path, offset, size)


@pytest.fixture
def disk(tmp_path, cluster_limits):
    return WatchedDisk(tmp_path, Runtime(cluster_limits))


def line(second, name, subject="admin"):
    fields = {"format": 1, "time": time_text(START + second), "event": "read"}
    return json.dumps(fields | {"subject": subject, "name": name}).encode() + b"\n"


async def filled(disk, count):
    """Write `count` segments, of which number n has the names team-n/0 to team-n/99."""
    segments = Segments(disk, disk.runtime)
    for n in range(1, count + 1):
        lines = (line(100 * n + i, f"team-{n}/{i}", f"user-{n}") for i in range(100))
        disk.append(LIVE_FILE, b"".join(lines))
        await segments.tend()
    return segments


def names(segments, name="", subject="", since=0, until=limits.LAST_DATE_S, lines_max=1000):
    found, before, wanted = [], None, Selection(name, subject, since, until)
    while True:
        page = find_page(segments, wanted, lambda _: True, before, lines_max)
        found += [json.loads(each)["name"] for each in page.lines]
        if not page.HasField("next"):
            return found
        before = page.next


async def test_the_log_stays_within_its_size_and_says_how_far_it_reaches(disk):
    segments = await filled(disk, 12)
    assert sum(f.stat().st_size for f in disk.root.rglob("*") if f.is_file()) <= 300_000
    assert list(segments.files()) == [7, 8, 9, 10, 11, 12, 13]
    assert segments.whole_since() == START + 700
    assert len(names(segments)) == 600


@pytest.mark.parametrize(
    ("query", "count"),
    [
        ({"name": "team-3/7"}, 1),
        ({"name": "team-3/"}, 100),
        ({"subject": "user-3"}, 100),
        ({"since": START + 310, "until": START + 319}, 10),
    ],
)
async def test_a_query_scans_only_the_segments_that_may_match(disk, query, count):
    segments = await filled(disk, 5)
    disk.scanned.clear()
    assert len(names(segments, **query)) == count
    assert disk.scanned == {"audit/0000000003.jsonl"}


@pytest.mark.limits(audit_bytes_max=limits.GIB, trail_scan_bytes=limits.MIB)
async def test_pages_miss_nothing_across_chunks_and_a_rotation(disk):
    segments, wanted = Segments(disk, disk.runtime), Selection("", "", 0, limits.LAST_DATE_S)
    disk.append(LIVE_FILE, b"".join(line(i, f"n/{i}") for i in range(3000)))
    first = find_page(segments, wanted, lambda _: True, None, 7)
    await segments.tend()
    disk.append(LIVE_FILE, line(3000, "n/3000"))
    second = find_page(segments, wanted, lambda _: True, first.next, 1)
    assert json.loads(second.lines[0])["name"] == "n/2992"
    assert names(segments, "n/") == [f"n/{i}" for i in range(3000, -1, -1)]


async def test_a_rotation_from_outside_is_a_gap_even_while_the_node_is_down(disk):
    segments = await filled(disk, 2)
    disk.append(LIVE_FILE, line(500, "gone"))
    await segments.tend()
    assert segments.whole_since() == START + 100
    (disk.root / LIVE_FILE).rename(disk.root / "audit.jsonl.1")
    disk.append(LIVE_FILE, line(600, "kept"))
    await (segments := Segments(disk, disk.runtime)).tend()
    assert Segments(disk, disk.runtime).whole_since() == START + 600
    assert names(segments)[:2] == ["kept", "team-2/99"]


async def test_a_torn_line_or_a_damaged_summary_hides_no_other_line(disk):
    segments = await filled(disk, 1)
    odd = 'caf\xe9/"subject": "x\\'
    disk.append(LIVE_FILE, line(500, "torn")[:-9] + bytes(50) + line(501, odd))
    summary = disk.root / "audit/0000000001.summary"
    summary.write_bytes(summary.read_bytes()[:100].ljust(summary.stat().st_size, b"\0"))
    assert names(segments, since=START + 500) == [odd]
    assert names(segments, "team-1/5") == ["team-1/5"]
    disk.append(LIVE_FILE, line(502, "filler") * 100)
    await segments.tend()
    assert names(segments, odd) == names(segments, "caf\xe9/") == [odd]
    assert names(segments, subject="x") == []


async def test_an_old_log_that_is_over_the_total_size_is_set_aside_and_not_erased(disk):
    disk.append(LIVE_FILE, content := line(0, "old") * 4000)
    await Segments(disk, disk.runtime).tend()
    assert [path.read_bytes() for path in disk.root.glob("audit-before-*.jsonl")] == [content]


@pytest.mark.limits(audit_segment_bytes=100)
async def test_the_lines_of_release_0_1_are_found_before_and_after_rotation(disk):
    shutil.copy(Path(__file__).parents[1] / "format/v1/node-1/data/audit.jsonl", disk.root)
    segments = Segments(disk, disk.runtime)
    assert names(segments, "destroyed") == ["destroyed"] * 2
    await segments.tend()
    assert names(segments, "caf\xe9/") == ["caf\xe9/segments"]
    assert not disk.stat(LIVE_FILE)

"""Finds one page of a query's lines, newest first, in a bounded time and memory."""

from collections.abc import Callable, Iterator

from reknit_cluster import limits
from reknit_cluster.telemetry import audit_lines
from reknit_cluster.telemetry.audit_lines import Selection
from reknit_node.audit_log.segments import Segments
from reknit_node.audit_log.summary import TIME, keys_of
from reknit_protos.node_pb2 import TrailPage, TrailPlace

_LINE_START = b'{"format": '


def find_page(
    segments: Segments,
    wanted: Selection,
    may_see: Callable[[str], bool],
    before: TrailPlace | None,
    lines_max: int,
) -> TrailPage:
    """`may_see` is given a line's name, or "" for a line with none. This blocks."""
    page, size, scanned = TrailPage(whole_since=segments.whole_since()), 0, 0
    for number, start, chunk in _chunks(segments, wanted, before):
        for offset, line in _candidates(chunk, wanted):
            fields = audit_lines.parse(line)
            name, time = fields.get("name", ""), audit_lines.time_of(fields)
            if time and isinstance(name, str) and wanted.has(fields, time) and may_see(name):
                page.lines.append(line)
                size += len(line)
            scanned += limits.AUDIT_PARSING_COST * len(line)
            is_full = len(page.lines) >= lines_max or size >= limits.TRAIL_PAGE_BYTES
            if is_full or scanned >= segments.limits.trail_scan_bytes:
                page.next.segment, page.next.offset = number, start + offset
                return page
        if (scanned := scanned + len(chunk)) >= segments.limits.trail_scan_bytes:
            page.next.segment, page.next.offset = number, start
            return page
    return page


def _chunks(
    segments: Segments, wanted: Selection, before: TrailPlace | None
) -> Iterator[tuple[int, int, bytes]]:
    """Yield the chunks that may hold wanted lines, each with its file's number and its offset."""
    for number, path in reversed(segments.files().items()):
        if before and number > before.segment:
            continue
        if (summary := segments.summary_of(path)) and not summary.may_hold(wanted):
            continue
        end = segments.size_of(path)
        if before and number == before.segment:
            end = min(end, before.offset)
        for start, chunk in segments.chunks_before(path, end):
            yield number, start, chunk


def _candidates(chunk: bytes, wanted: Selection) -> Iterator[tuple[int, bytes]]:
    """Yield the lines of a chunk that are worth parsing, last first, each with its offset."""
    keys, end = keys_of(wanted), len(chunk)
    since, until = (audit_lines.time_text(t).encode() for t in (wanted.since, wanted.until))
    rarest = min(keys, key=chunk.count, default=_LINE_START)
    # A line is found by its start, since a crash may have left the line before it unfinished.
    while (hit := chunk.rfind(rarest, 0, end)) >= 0:
        start = chunk.rfind(_LINE_START, 0, hit + len(rarest))
        if start < 0:
            return
        line, end = chunk[start : chunk.find(b"\n", start, end) + 1].rstrip(), start
        if (time := TIME.search(line)) and since <= time[1] <= until:
            yield start, line

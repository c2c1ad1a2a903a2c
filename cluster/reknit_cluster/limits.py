"""Every limit and timeout, with its reason."""

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30
DAY_S = 86_400

# Names and values.
NAME_BYTES_MAX = 1024
VALUE_BYTES_MAX = 64 * GIB  # The default: the gateway takes a setting.
VERSION_MAX = 2**63 - 1  # What the catalog's integers hold.
SEGMENT_BYTES = MIB  # A value is coded, checked and released one segment at a time.
PADDING_BYTES = 256  # Hides the exact length of a password.
BLOCK_BYTES_MAX = 2 * MIB + 8 * KIB  # A node's part of a segment, which a move may double.
SMALL_BYTES = 64 * KIB  # Up to here, a share is batched and kept in the index, without a thread.
TOKEN_BYTES_MAX = 8 * KIB  # Far more than any chain of narrowings; fits common proxies' headers.

# Metadata and mounts. The first four are Vault's.
CUSTOM_KEYS_MAX = 64
CUSTOM_KEY_BYTES_MAX = 128
CUSTOM_VALUE_BYTES_MAX = 512
MOUNT_VERSIONS_KEPT = 10  # Of a name in a mount, unless a limit is set.
KEEP_ALL = 2**31 - 1  # The highest `max_versions`: clients hold it in 32 bits.
DELETE_AFTER_MAX_S = 36525 * DAY_S  # Go's durations end at 292 years.
MOUNTS_MAX = 1000  # All of them fit in one message.
ERASED_AT_ONCE = 100  # Names of a mount that is removed. Other writes wait that long.
REQUEST_KEY_BYTES_MAX = 255

# Pages.
LIST_DEFAULT = 1000
LIST_MAX = 2000  # A page of the longest names still fits in one message.
JOBS_LISTED = 100
JOBS_KEPT = 1000
NAMED_MAX = 20  # Secrets that `status` names as beyond repair. It counts the rest.
PAGE_ROWS = 1000  # Records, inventory entries or damage reports in one message.
PAGE_BYTES = MIB  # Of metadata, after which a page of records is full.
FOLDER_PEEK_ROWS = 50  # Names that a listing reads before it steps over a subfolder.

# Calls.
MESSAGE_BYTES_MAX = 8 * MIB  # Twice the largest chunk of a repair.
STREAM_WINDOW_BYTES = 2 * MIB  # Unread bytes on one stream: 40 MB/s over a link with 50 ms.
BATCH_BYTES = MIB  # A batch is sent when it is this large, or when nothing else is waiting.
BATCH_HOLD_FROM = 2  # Unanswered calls, above which a batch waits for the one before it:
BATCH_HOLD_S = (0.001, 0.025)  # for each of them, and at most.
BATCH_CALLS_MAX = 1024  # Unanswered calls on one stream; the server reads no more until some end.
GATHERED_MAX = 64  # Calls that one handler takes at once. Nothing else runs meanwhile.
CALLS_MAX = 1024  # Streams and unbatched calls that a service has open. It refuses any more.
DATABASE_WAITING_MAX = 8192  # Work that waits for one database: some seconds' worth.
TRANSACTION_WRITES_MAX = 256  # Writes that share one fsync.
WORKER_THREADS = 8  # For disk and coding work, so that one slow fsync holds up nothing else.
CALL_TIMEOUT_S = 10.0  # A server that is this slow on one small call counts as unresponsive.
OVERDUE_POLL_S = 0.1  # How often batched calls are looked over for those that have timed out.
STREAM_TIMEOUT_S = 30.0  # The same for each step of a stream, which may include a large fsync.
KEEPALIVE_S = 10  # Finds a peer that vanished without closing its connection.
COORDINATOR_RETRY_S = 3.0  # Rides out a coordinator's restart, and still fails promptly.
COMMIT_RETRY_S = 10.0  # Longer, because a whole upload is at stake.
RETRY_PAUSE_S = 0.1

# The gateway's clients.
CONNECTIONS_MAX = 4096  # Each may hold most of a request's head.
PIPELINED_MAX = 16  # Requests that wait on one connection.
REQUESTS_MAX = 512  # At once. More would only wait, and hold memory.
TRANSFERS_MAX = 32  # Those of them that move more than SMALL_BYTES, and so hold some segments.
TRANSFERS_WAITING_MAX = 64  # For a place among those. Each holds a few hundred kilobytes.
TRANSFER_WAIT_S = 10.0
HEAD_BYTES_MAX = 32 * KIB  # The request line and headers: room for the longest name and token.
STALL_S = 30.0  # For a request's head, and for each SMALL_BYTES that a client sends or takes.
IDLE_CONNECTION_S = 75  # Longer than common clients and proxies keep one, so they close first.
LINGER_S = 1.0  # After a refusal, for the client to read it.
UPLOAD_IDLE_S = 600.0  # How long a node waits for a block: more than the slowest client takes.

# Metrics and logs.
SCRAPES_MAX = 16  # Connections to a node's or a coordinator's metrics port.
HEALTH_FRESH_S = 1.0  # Scrapes need no token, so the coordinator is asked no more often than this.
HEALTH_WAIT_S = 4.0  # Less than Prometheus waits, so that a lost coordinator is itself reported.
JOB_EVENTS_MAX = 100  # A longer story keeps its start and its end.
JOB_FLOWS_MAX = 600  # Links that a job counts one by one: all of them, for up to 17 nodes.
CONSOLE_LINK_S = 12 * 3600  # The life of the token in a sign-in link.

# The Vault API, which holds a value whole.
DOCUMENT_BYTES_MAX = 32 * MIB  # As in Vault.
DOCUMENT_SMALL_BYTES = 256 * KIB  # Room for the largest metadata, however it is escaped.
DOCUMENTS_MAX = 2  # Larger than that, at once. Each may take six times its size.
DOCUMENT_ITEMS_MAX = 200_000
DOCUMENT_DEPTH_MAX = 300  # Well inside Python's stack.
KV_TRIES_MAX = 20  # Of a read or a patch that other writes keep overtaking.

# The SDK.
CLIENT_RETRY_S = 10.0  # Rides out the restart of any service. The default.
CLIENT_PAUSE_S = (0.05, 1.0)  # The pause between tries doubles between these.
BULK_AT_ONCE = 8  # Secrets that a command moves at once.

# Disks.
RESERVE_BYTES = 4 * MIB  # Given up when the disk fills, so that reads and destroys go on.
NEARLY_FULL_BYTES = MIB  # With less free than this, a disk counts as full.

# Reads and writes.
HEDGE_S = 0.5  # A node that has not answered a read by then gets a stand-in.
HEDGE_LARGE_S = 2.0  # The same for a large block, which a slow link would otherwise fetch twice.
BLINK_S = 0.2  # A node that takes up a new certificate refuses connections for less than this.
RELOCATIONS_MAX = 3  # Times that one segment is looked for again, as after a refresh.
READ_SUBSETS_MAX = 1000  # Sets of shares tried after a bad tag: all of them, for up to 12 nodes.
SEGMENTS_IN_FLIGHT = 2  # Per transfer: enough to overlap network and coding, and bounds memory.
SEGMENTS_AT_ONCE = 3  # Large ones that a client writes, and as many read. A write takes 30 MB.
HINTS_MAX = 10_000  # Small secrets whose last location a client remembers: up to 17 MB.
HINT_BYTES_MAX = KIB  # Of one location and its name. That leaves out names of over 200 bytes or so.
HINTS_FRESH_S = 1.0  # Hints are followed only this soon after some look-up has shown the nodes.
WAYS_CACHED = 256  # Lists of nodes to read from. A healthy group has one for each of its nodes.
READ_TURN_S = 0.1  # How long a client's small reads keep to the same nodes: a few batches.
ROSTER_FRESH_S = 1.0  # How long a client trusts its list of who is up.
ABORT_RETRY_S = 120.0
ABORTS_MAX = 256  # That a client keeps trying. The coordinator finds the other puts by itself.
ABANDONED_S = 60.0  # A put that is whole on a node, and not committed after this, is aborted.
STRAY_PAGES_MAX = 50  # From one node in one sweep for such puts. The next sweep gets the rest.
DOUBTFUL_ABORTS_MAX = 100  # In a sweep, of puts that only `hide` nodes claim: each leaves a record.
SYNC_EVERY_BYTES = 32 * MIB  # Keeps the last fsync of a large share short.

# Tokens.
NARROWED_TOKEN_S = 300  # How long a node could use a token that it was shown, on itself.
NARROW_AGAIN_S = 60  # Leaves four minutes for clocks that disagree.
TOKEN_TTL_S = 30 * DAY_S  # The default.
TOKEN_TTL_MAX_S = 3650 * DAY_S
TOKENS_CACHED = 1024
REVOCATION_ORDER_BYTES_MAX = 2 * MIB  # For each of three kinds of revoker: about 3,000 orders.
PROVISIONAL_ORDERS_MAX = 10_000  # More than one node can list.
REVOCATIONS_POLL_S = 5.0  # How often a service asks the nodes for revocations that it missed,
REVOCATION_POLLS_PER_S = 4  # or less often, if that would take more calls than this.

# Clocks.
CLOCK_WARNING_S = 30.0  # A service this far from the others is named by `status`.
CLOCK_SAMPLES = 3  # Messages from which an offset is judged, so that one slow one does not count.
CLOCK_AHEAD_MAX_S = NARROWED_TOKEN_S - NARROW_AGAIN_S  # Beyond it, fresh tokens look expired.

# Health.
HEARTBEAT_S = 0.5
NODE_SILENCE_S = 3.0  # Six missed beats. A closed connection counts at once.
CALL_BACK_S = 2.0  # How often the coordinator checks that a node can be reached and use its disk.
INVENTORY_EVERY_S = 600.0
INVENTORY_REST = 50  # The pause is at least this many times as long as the last one took.
RECOUNT_S = 60.0  # The next one after a restart. Every write from before it has ended by then.
RECORDS_LULL_S = 0.02  # Commit records are sent once writes pause for this long,
RECORDS_PAUSE_S = 0.25  # or after this, so that many share one message and one fsync on each node.
FAREWELL_S = 1.0  # How long a coordinator that is told to stop tries to send its last records.
REBUILD_WAIT_S = 5.0  # How long a request waits for the catalog to catch up.
RECOUNT_GAPS_MAX = 5000  # Up to here, versions that lack shares are counted afresh each time.
RECOUNT_GAPS_REST = 20  # Beyond it, a count is kept for this many times as long as it took.
SAVE_JOBS_S = 2.0  # A restart loses at most this much of a job's progress.

# Several coordinators.
LEASE_POLL_S = 0.25  # How often the scheduler renews its lease, and the others look at it.
LEASE_S = 3.0  # A lease that has not been renewed for this long may be taken.
FAILOVER_S = 8.0  # How long a request waits for a new scheduler.

# Repair.
CHUNK_BYTES = MIB  # A repair moves shares in chunks of this size, plus at most one block.
CHUNKS_IN_FLIGHT = 2  # Per piece.
REPAIR_SHARES_MAX = 2000  # An order with the longest names still fits in one message.
LABELS_CACHED = REPAIR_SHARES_MAX + 500  # A repair and its two checks go over the same ones.
KEYS_PER_QUERY = 128  # In one query of a node's index. As small shares, that is 8 MB at most.
SHARE_CACHE_BYTES = 4 * MIB  # Small shares that an attempt keeps from their checksum to their use.
SHARE_CACHE_S = 5.0  # How long they stay, for the next plans of the same repair.
REPAIR_BATCH_BYTES = 64 * MIB  # The most that a failed attempt wastes, unless one share is larger.
BLOCKS_MAX = 1 << 19  # In a share, and in an order: bounds the memory that an order can take.
REPAIRS_AT_ONCE_MAX = 4  # Per node. One scheduler runs one at a time.
REPAIR_RETRY_S = (0.5, 30.0)  # The pause after a failed attempt doubles between these.
REPAIR_BYTES_PER_S = 256 * MIB  # Of shares that a node feeds into plans. The default.
BUSY_SLOWDOWN = 10  # It is divided by this on a node that clients are using,
BUSY_SLOWDOWN_OF_CHECKS = 4  # or by this for a check, which sends next to nothing.
BUSY_S = 1.0  # How long after its last request a node counts as used.
SLOWEST_BYTES_PER_S = 64 * KIB  # An attempt that is slower is given up, whatever nodes report.
GATHER_S = 5.0  # How long a cooperative repair waits for a fellow target that is restarting.
SET_BACK_S = 120.0  # How long a share that spoilt an attempt waits behind the others.
SUSPECT_S = 30.0  # How long a node that spoilt an attempt is left out, if it can be spared.

# Checks, scrubs and refreshes.
SPLITS_MAX = 64  # Halvings of a batch that failed its check. Beyond them, a part is judged whole.
LIES_MAX = 3  # Wrong shares from one node, after which it is named and left out.
UPKEEP_BYTES_PER_S = 32 * MIB  # Per node, so that a scrub or a refresh leaves room for reads.
UPKEEP_JOBS_MAX = 4
SCRUB_EVERY_DAYS = 7.0
REFRESH_EVERY_DAYS = 30.0
UPKEEP_RETRY_S = (60.0, DAY_S)  # The pause after a failed one grows fourfold between these.
VERIFICATIONS_AT_ONCE = 2  # Per client: reads of every share of a version that is in doubt.
READ_REPORTS_MAX = 256  # Readers' reports that wait for a check. Writers' get as many places again.
READ_REPORTS_REST = 3  # The pause after such a check is this many times as long as it took.
EXPIRY_WARNING_S = 30 * DAY_S
UNSIGNED_GRACE_S = 60.0  # After `reknit upgrade`, clients get this long to learn of it.
OLD_CLIENT_S = DAY_S  # `reknit upgrade` is refused for this long after an old client has called.
CREDENTIALS_POLL_S = 1.0
HANDOVER_S = 3600.0  # After a renewal, calls that began under the old certificate have this long.

# Listings of a node's shares.
SCANNED_AT_ONCE = 5000  # Rows in one transaction. Writes wait that long.
SCANS_IN_A_PAGE = 40  # After these, a page is sent even if it is empty, so that no call times out.
PAGES_OF_A_NAME_MAX = 500  # Enough for 100 million shares. A liar's pages must not stop a destroy.
SURPLUS_EVERY_S = 60.0  # How often a node counts its surplus shares, or less if that is slow.
ERASURE_GRACE_S = 3.0  # The record that erases a share may be on its way for this long.

# Moves.
MOVE_ORDER_S = 30 * DAY_S  # At the pace of upkeep, that is 80 TB for each node.
MOVE_TRIES_MAX = 35  # Sets of helpers, after a failed check: all of them, for up to 7 nodes.
MOVE_IDLE_PASSES_MAX = 3  # Over versions that cannot move yet. Each waits a little for repairs.

# Drills.
DRILL_LEASE_S = 15.0  # A drill whose client stops reporting has failed.
DRILL_STALL_S = 60.0  # So has one whose nodes stay away, or whose repair stands still, this long.
DRILL_POLL_S = 0.1

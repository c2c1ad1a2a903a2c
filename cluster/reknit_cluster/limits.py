"""Every limit and timeout, with its reason. Names end in their unit: _S is seconds."""

from dataclasses import dataclass

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30
DAY_S = 86_400

# --- Names and values ---

NAME_BYTES_MAX = 1024
VALUE_BYTES_MAX = 64 * GIB  # The default for the largest value. The gateway has a setting.
VERSION_MAX = 2**63 - 1  # The largest integer that the catalog's database holds.
SEGMENT_BYTES = MIB  # A value is coded, checked and released one segment at a time.
PADDING_BYTES = 256  # Values are padded to a multiple of this, to hide a password's length.
# One node's part of a segment. A move to another scheme may double it.
BLOCK_BYTES_MAX = 2 * MIB + 8 * KIB
SMALL_BYTES = 64 * KIB  # Shares up to this size are batched, kept in SQLite and coded inline.
# Room for a token that was derived many times, yet small enough for proxies' header limits.
TOKEN_BYTES_MAX = 8 * KIB

# --- Metadata and mounts. The first four limits are the same as Vault's ---

CUSTOM_KEYS_MAX = 64
CUSTOM_KEY_BYTES_MAX = 128
CUSTOM_VALUE_BYTES_MAX = 512
MOUNT_VERSIONS_KEPT = 10  # Versions kept of each name in a mount, unless `max_versions` is set.
KEEP_ALL = 2**31 - 1  # The highest `max_versions`: clients hold it in 32 bits.
DELETE_AFTER_MAX_S = 36525 * DAY_S  # 100 years. Go's durations, in Vault clients, end at 292.
MOUNTS_MAX = 1000  # Keeps the list of all mounts within one message.
REQUEST_KEY_BYTES_MAX = 255

# --- Pages ---

LIST_DEFAULT = 1000
LIST_MAX = 2000  # Names in a page. Even the longest names then fit in one message.
JOBS_LISTED = 100
JOBS_KEPT = 1000
NAMED_MAX = 20  # Unrecoverable secrets that `reknit status` lists by name. It counts the rest.
PAGE_ROWS = 1000  # Records, inventory entries or damage reports in one message.
# Names that a folder listing reads per query. Few, since the rest of a subfolder is skipped.
FOLDER_PEEK_ROWS = 50

# --- Calls ---

MESSAGE_BYTES_MAX = 8 * MIB  # Twice the largest chunk of a repair.
# Unread bytes on one gRPC stream: allows 40 MB/s at a 50 ms round trip.
STREAM_WINDOW_BYTES = 2 * MIB
BATCH_BYTES = MIB  # A batch of calls is sent at this size, or when no other call is waiting.
# With more unanswered calls than this, the next batch is held until the last batch is answered.
BATCH_HOLD_FROM = 2
# The longest that a held batch waits: per unanswered call, and in total.
BATCH_HOLD_S = (0.001, 0.025)
# Unanswered calls on one stream. At this limit, the server stops reading the stream.
BATCH_CALLS_MAX = 1024
# Calls of a batch that one `Gatherer` serves together. More would block the event loop too long.
GATHERED_MAX = 64
CALLS_MAX = 1024  # Streams and unbatched calls that a service has open. It refuses any more.
TRANSACTION_WRITES_MAX = 256  # Writes that share one fsync.
WORKER_THREADS = 8  # For disk and coding work, so that one slow fsync holds up nothing else.
CALL_TIMEOUT_S = 10.0  # A server that is this slow on one small call counts as unresponsive.
OVERDUE_POLL_S = 0.1  # How often batched calls are checked for timeouts.
STREAM_TIMEOUT_S = 30.0  # The timeout for each step of a stream, which may include a large fsync.
KEEPALIVE_S = 10  # The interval of gRPC pings, which find a peer that vanished without closing.
COORDINATOR_RETRY_S = 3.0  # How long a call to the coordinator is retried: enough for a restart.
# How long a put's commit is retried. Longer than other calls, since failing wastes the upload.
COMMIT_RETRY_S = 10.0
RETRY_PAUSE_S = 0.1

# --- The gateway's clients ---

PIPELINED_MAX = 16  # Pipelined HTTP requests that may wait on one connection.
# Large requests that may queue for a permit: see `transfers_max`. Each is a few hundred kB.
TRANSFERS_WAITING_MAX = 64
HEAD_BYTES_MAX = 32 * KIB  # The request line and headers: room for the longest name and token.
# How long the gateway keeps an idle connection: longer than common clients and proxies do, so that
# they close it first.
IDLE_CONNECTION_S = 75
LINGER_S = 1.0  # How long a connection stays open after a refusal, so that the client can read it.
UPLOAD_IDLE_S = 600.0  # How long a node waits for a block: more than the slowest client takes.

# --- Metrics and logs ---

SCRAPES_MAX = 16  # Connections to a node's or a coordinator's metrics port.
# How long the gateway caches the cluster's health for scrapes, which need no token and so must not
# load the coordinator.
HEALTH_FRESH_S = 1.0
# How long a scrape waits for the coordinator. Less than Prometheus's timeout, so that the scrape
# can report a lost coordinator.
HEALTH_WAIT_S = 4.0
JOB_EVENTS_MAX = 100  # Events kept for one job. Beyond this, the first and the last are kept.
JOB_FLOWS_MAX = 600  # Node-to-node links whose traffic a job counts: all, for up to 17 nodes.
CONSOLE_LINK_S = 12 * 3600  # The lifetime of the token in the console's sign-in link.

# --- The Vault API, which holds each value in memory as a JSON document ---

DOCUMENT_BYTES_MAX = 32 * MIB  # The largest document, as in Vault.
# Documents up to this size do not count towards DOCUMENTS_MAX. The largest metadata fits, however
# it is escaped.
DOCUMENT_SMALL_BYTES = 256 * KIB
# Documents above DOCUMENT_SMALL_BYTES handled at once. Each may take six times its size in memory.
DOCUMENTS_MAX = 2
DOCUMENT_ITEMS_MAX = 200_000
DOCUMENT_DEPTH_MAX = 300  # Levels of nesting in a document. Well within Python's recursion limit.
KV_TRIES_MAX = 20  # Tries of a read or a patch, when other writes keep changing the key.

# --- The SDK ---

CLIENT_RETRY_S = 10.0  # How long the SDK retries by default: enough for any service to restart.
CLIENT_PAUSE_S = (0.05, 1.0)  # The SDK's first and longest pause between tries. The pause doubles.
# The shortest and the longest pause before a client tries again to renew or replace its token.
RENEW_PAUSE_MIN_S, RENEW_PAUSE_MAX_S = 0.5, 60.0
JWT_COMMAND_S = 60  # How long a command, or GitHub Actions, may take to give a JWT.
REVOKE_PREVIEW_S = 3.0  # The longest that listing a token's descendants may delay its revocation.
BULK_AT_ONCE = 8  # Secrets that a bulk command transfers at once.

# --- Disks ---

# Disk space held back, and freed when the disk fills so that reads and destroys go on.
RESERVE_BYTES = 4 * MIB
NEARLY_FULL_BYTES = MIB  # With less free than this, a disk counts as full.

# --- Reads and writes ---

HEDGE_S = 0.5  # When a node has not answered a read in this time, another is asked too.
HEDGE_LARGE_S = 2.0  # HEDGE_S for a large block, which a slow link would otherwise fetch twice.
# A node that loads a renewed certificate refuses connections for less than this, so a call that
# fails sooner is tried again.
BLINK_S = 0.2
RELOCATIONS_MAX = 3  # Times that a read looks up a segment's location again, as after a refresh.
# Sets of shares that a read tries when a value fails its integrity check: all of them, for up to 12
# nodes.
READ_SUBSETS_MAX = 1000
# Segments in flight per transfer: overlaps network and coding, and bounds memory.
SEGMENTS_IN_FLIGHT = 2
# Large segments that one client writes at once. Reads have a separate limit of the same size. Each
# write takes 30 MB of memory.
SEGMENTS_AT_ONCE = 3
# The largest remembered location, with its name. Names over about 200 bytes do not fit.
HINT_BYTES_MAX = KIB
# Remembered locations are used only this long after the coordinator last confirmed which nodes to
# read from.
HINTS_FRESH_S = 1.0
# Cached orderings of the nodes to read from. A healthy group has one ordering for each node.
READER_LISTS_CACHED = 256
# How long a client sends small reads to the same nodes before it rotates, so that batches fill.
READ_TURN_S = 0.1
ABORT_RETRY_S = 120.0  # How long a client keeps trying to abort a put that failed.
# Aborts per sweep, for uncommitted puts that at most `hide` nodes report. Lying nodes could invent
# such puts, and each abort leaves a record.
DOUBTFUL_ABORTS_MAX = 100
SYNC_EVERY_BYTES = 32 * MIB  # A large share is synced this often, to keep its last fsync short.

# --- Tokens ---

NARROWED_TOKEN_S = 300  # The lifetime of a token that a client has narrowed for one service.
# A client renews a narrowed token at this age, which leaves four minutes for clock skew.
NARROW_AGAIN_S = 60
TOKEN_TTL_S = 30 * DAY_S  # The default lifetime of a new token.
TOKEN_TTL_MAX_S = 3650 * DAY_S
GUARDED_GRANT_S = 3600  # The longest grant that opens a guard.
TOKENS_CACHED = 1024
# How many new revocation orders a service parses for one node at once, and then in each second.
REVOCATION_ORDERS_BURST, REVOCATION_ORDERS_PER_S = 20_000, 50
REVOCATIONS_POLL_S = 5.0  # How often a service asks the nodes for revocations that it missed.
REVOCATION_POLLS_PER_S = 4  # A large cluster polls for revocations less often, to stay below this.

# --- Sign-in ---

LEASE_MAX_S = 32 * DAY_S  # A leased token's life, unless its role or creator says otherwise.
TOKEN_POLICIES_MAX = 32  # A token carries the names of its policies.
POLICY_BYTES_MAX = 128 * KIB  # The text of one policy.
STATEMENT_BYTES_MAX = 512 * KIB  # Room for a policy's text, escaped, and its parsed rules.
STATEMENTS_CACHED = 2048  # Parsed statements in a service's memory. The rest are on its disk.
STATEMENT_CACHE_BYTES = 2 * MIB  # The most that the cached statements take as JSON.
STATEMENT_PAGE_BYTES = 64 * KIB  # A page of statements is full at this size: about 150 leases.
STATEMENT_SYNC_S = 2.0  # How long one poll may spend on fetching one node's statements.
# Renewed tokens that may descend from one login, or from one child of a root token.
LEASES_MAX = 10_000
# After a node's statements have filled that time with next to nothing new, the node is left unread
# for this many times as long.
STATEMENT_SYNC_REST = 20
STATEMENTS_LISTED_BYTES = 16 * MIB  # What one node may list: about 25,000 secret ids.
# How long after its writing a client may hand a statement in: room for skew, and a slow write.
STATEMENT_FRESH_S = NARROWED_TOKEN_S
STATEMENT_TRIES_MAX = 6  # Tries of an edit, when other writers keep changing the same thing.
SPARE_SIGNATURES_MAX = 4  # Signatures in a login's token beyond the quorum's.
TOKEN_NAME_BYTES_MAX = 128
LOGINS_AT_ONCE_MAX = 64  # Logins at one auth method that a gateway has under way.
NODE_KEYS_MAX = 4  # Keys kept for one node, whose credentials an admin may have issued anew.
SUBJECT_BYTES_MAX = 256  # Room for the `sub` claim of a CI job, which names a repository's branch.
JWT_BYTES_MAX = 32 * KIB  # Room for some hundreds of groups among a person's claims.
OIDC_LOGIN_S = 600  # How long a person has to sign in at the provider.
TOKENS_LISTED = 500  # Tokens in a page, unless `Limits.page_bytes` fills it first.
TIDY_TOKENS_S = 60.0  # The shortest pause between removals of expired tokens from the catalog.
# A provider's keys: how long a fetch may take, and how large its answer may be.
PROVIDER_TIMEOUT_S, PROVIDER_ANSWER_BYTES_MAX = 5.0, 256 * KIB
# Fetched keys are fetched again after the first time. While the provider is down, they are used
# until the second.
PROVIDER_KEYS_FRESH_S, PROVIDER_KEYS_STALE_S = 300.0, 3600.0

# --- Clocks ---

LAST_DATE_S = 253_402_300_799  # The end of the year 9999, beyond which Python has no dates.
CLOCK_WARNING_S = 30.0  # `reknit status` warns of a clock that is this far from the others.
# Recent messages used to estimate a clock's offset, so that one delayed message does not skew it.
CLOCK_SAMPLES = 3
# A service whose clock is further ahead than this sees freshly narrowed tokens as expired.
CLOCK_AHEAD_MAX_S = NARROWED_TOKEN_S - NARROW_AGAIN_S

# --- Health ---

HEARTBEAT_S = 0.5
NODE_SILENCE_S = 3.0  # A node is down after six missed heartbeats, or once its connection closes.
CALL_BACK_S = 2.0  # How often the coordinator checks that a node can be reached and use its disk.
INVENTORY_EVERY_S = 600.0  # How often the coordinator asks each node which shares it still holds.
# The pause between inventories is at least this many times as long as the last inventory took.
INVENTORY_REST = 50
# The delay of a second inventory after a node restarts. By then, every write that the node
# acknowledged before the restart has committed or failed.
RECOUNT_S = 60.0
RECORDS_LULL_S = 0.02  # Commit records are sent to the nodes once writes pause for this long.
# The longest that commit records wait, so that many share one message and one fsync on each node.
RECORDS_PAUSE_S = 0.25
FAREWELL_S = 1.0  # How long a coordinator that is told to stop tries to send its last records.
# How long a request waits for the catalog to catch up with the nodes' records.
REBUILD_WAIT_S = 5.0
SAVE_JOBS_S = 2.0  # How often jobs' progress is saved, and so the most that a restart loses.

# --- Several coordinators ---

LEASE_POLL_S = 0.25  # How often the scheduler renews its lease, and other coordinators check it.
LEASE_S = 3.0  # A lease that has not been renewed for this long may be taken.
FAILOVER_S = 8.0  # How long a request waits for a new scheduler.

# --- Repair ---

CHUNKS_IN_FLIGHT = 2  # Chunks of one piece that may queue for a plan's step on a node.
REPAIR_SHARES_MAX = 2000  # Shares in one order. Even the longest names then fit in one message.
# Encoded labels to cache: enough for one repair order, whose two checks use the same labels.
LABELS_CACHED = REPAIR_SHARES_MAX + 500
# Keys in one query of a node's index. With small shares, at most 8 MB of rows.
KEYS_PER_QUERY = 128
# Small shares that a node keeps in memory between verifying them and using them in a plan.
SHARE_CACHE_BYTES = 4 * MIB
# How long a node keeps such cached shares for the next plan of the same repair.
SHARE_CACHE_S = 5.0
# Share bytes in one repair attempt, and so the most that a failure wastes, unless one share is
# larger.
REPAIR_BATCH_BYTES = 64 * MIB
BLOCKS_MAX = 1 << 19  # Blocks in a share, and in an order. Bounds the memory that an order takes.
# Plans that one node runs at once. A single scheduler starts only one at a time.
REPAIRS_AT_ONCE_MAX = 4
# The first and longest pause after a failed repair. The pause doubles.
REPAIR_RETRY_S = (0.5, 30.0)
REPAIR_BYTES_PER_S = 256 * MIB  # The default rate at which a node reads shares for repairs.
BUSY_SLOWDOWN = 10  # A plan's rate is divided by this on a node that is serving clients.
# Replaces BUSY_SLOWDOWN for a blind check of shares, which sends next to nothing over the network.
BUSY_SLOWDOWN_OF_CHECKS = 4
BUSY_S = 1.0  # How long after a client's request a node counts as serving clients.
# A plan that runs slower than this is given up, whatever progress the nodes report.
SLOWEST_BYTES_PER_S = 64 * KIB
# How long a cooperative repair (several lost nodes at once) waits for one that is restarting.
GATHER_S = 5.0
SET_BACK_S = 120.0  # How long a share that made a repair fail waits behind the other shares.
SUSPECT_S = 30.0  # How long a node that made a plan fail is left out of plans that can spare it.

# --- Checks, scrubs and refreshes ---

# Times that a batch which failed its check is halved to find the wrong shares. After that, each
# remaining part is judged as a whole.
SPLITS_MAX = 64
LIES_MAX = 3  # Wrong shares from one node, after which it is reported and left out of plans.
UPKEEP_JOBS_MAX = 4  # Scrubs, or refreshes, that may run at once.
SCRUB_EVERY_DAYS = 7.0
REFRESH_EVERY_DAYS = 30.0
# The first and longest pause after a failed scrub or refresh. The pause grows fourfold.
UPKEEP_RETRY_S = (60.0, DAY_S)
# Versions that one client verifies at once by reading every share, because a share is in doubt.
VERIFICATIONS_AT_ONCE = 2
# Readers' reports of wrong shares that may wait for a check. Callers with a write right may fill
# the queue to twice this size.
READ_REPORTS_MAX = 256
# After checking a reader's report, the coordinator pauses this many times as long as the check
# took.
READ_REPORTS_REST = 3
EXPIRY_WARNING_S = 30 * DAY_S  # Warnings begin this long before a certificate expires.
UNSIGNED_GRACE_S = 60.0  # How long after `reknit upgrade` nodes still take unsigned versions.
OLD_CLIENT_S = DAY_S  # `reknit upgrade` is refused for this long after an old client has called.
OPERATORS_MAX = 32  # A token carries the signature of each operator who approved its grant.
RIVALS_MAX = 8  # Rival manifests that one merge can supersede.
MANIFEST_BYTES_MAX = 512 * KIB  # One manifest's signed body: enough for some 3,000 nodes.
CHAIN_BYTES_MAX = MESSAGE_BYTES_MAX // 2  # A governed cluster's manifests travel in one message.
IDLE_ROSTER_S = 5.0  # How often a gateway asks the coordinator for news, even with no request.
MANIFEST_POLL_S = 1.0  # How often a service of a governed cluster asks a node for a newer manifest.
SEAL_KEY_BYTES = 32
SEAL_KEY_TRIES_MAX = 2000  # Sets of nodes' shares that a new coordinator tries in one pass.
CREDENTIALS_POLL_S = 1.0
# After a certificate is renewed, calls under the old one get this long to finish.
HANDOVER_S = 3600.0

# --- Listings of a node's shares ---

# Pages that a client reads from a node to verify one destroy. Enough for 100 million shares, and
# keeps a lying node from listing forever.
PAGES_OF_A_NAME_MAX = 500
SURPLUS_EVERY_S = 60.0  # The shortest pause between a node's counts of its shares from old epochs.
# How long a client waits for an erasure to reach the nodes before it reports a share as left
# behind.
ERASURE_GRACE_S = 3.0

# --- Moves ---

# The lifetime of a signed move order: 80 TB per node at `Limits.upkeep_bytes_per_s`.
MOVE_ORDER_S = 30 * DAY_S
MOVE_TRIES_MAX = 35  # Sets of helpers tried after a move fails its check: all, for up to 7 nodes.
# Passes in a row that move no version, after which a move stops. Each pass waits a little for
# repairs.
MOVE_IDLE_PASSES_MAX = 3

# --- Drills ---

DRILL_LEASE_S = 15.0  # A drill has failed once its client has not reported for this long.
# A drill has failed once its nodes stay down, or its repair stalls, this long.
DRILL_STALL_S = 60.0
DRILL_POLL_S = 0.1

# --- The audit trail ---

AUDIT_DISK_PARTS = 10  # On a small disk, the log takes at most one part in this many.
AUDIT_TEND_S = 1.0  # How often a node looks whether its live file is full, or was rotated.
AUDIT_LINE_BYTES_MAX = 64 * KIB  # Several times a line with the longest name and lineage.
AUDIT_SOURCES_CACHED = 256  # Callers' addresses that a node keeps ready to log.
# The allowance for each kind of refusal that needs no live token: some 300 lines at once, and then
# 5.5 MB a day. So one kind takes half a year to fill the log.
AUDIT_REFUSALS_BURST_BYTES = 128 * KIB
AUDIT_REFUSALS_BYTES_PER_S = 64
AUDIT_DROPPED_EVERY_S = 60.0  # The shortest pause between counts of the refusals beyond that.
AUDIT_REPORT_PAUSE_S = 1.0  # The shortest pause between a gateway's reports of its refusals.
TRAIL_PAGE_BYTES = 256 * KIB  # A node's page of lines is full at this size.
AUDIT_PARSING_COST = 16  # A byte that is parsed counts as this many that are only scanned.
TRAIL_REQUESTS = 1000  # The default for how many requests a query takes from each node.
TRAIL_REQUESTS_MAX = 10_000
TRAIL_KEPT_BYTES = 16 * MIB  # The lines that one query holds. Each node has an equal part.
TRAIL_PAGES_MAX = 500  # Pages that a query reads from one node, so a lying node cannot go on.
TRAIL_TIMEOUT_S = 20.0  # How long a query reads from one node. The SDK waits longer for a gateway.
TRAILS_AT_ONCE = 2  # Queries that a gateway runs at once, to bound its memory.
# Nodes' equal lines are taken for one request if they are this close. Clocks may differ by minutes.
TRAIL_SAME_REQUEST_S = 300.0
TRAIL_SAME_READ_S = 2.0  # The same for reads with no request id, which may well be repeated.


@dataclass(frozen=True)
class Limits:
    """The limits that a test or the simulation may vary. A service reads them from its `Runtime`.

    No setting changes them: real services run with `SHIPPED`. Four defaults are constants above,
    because other code, such as the SDK and the checks on a message's size, always uses them.
    """

    # --- Values and repairs ---

    segment_bytes: int = SEGMENT_BYTES
    small_bytes: int = SMALL_BYTES
    chunk_bytes: int = MIB  # A repair moves shares in chunks of this size, plus at most one block.
    # Aborts that a client retries at once. The coordinator finds any others itself.
    aborts_max: int = 256
    # A put that is whole on a node, and not committed after this, is aborted.
    abandoned_s: float = 60.0
    roster_fresh_s: float = 1.0  # How long a client trusts its list of the nodes that are up.
    hints_max: int = 10_000  # Small secrets whose last location a client remembers: up to 17 MB.
    # A node's rate for scrubs and refreshes, which leaves room for reads.
    upkeep_bytes_per_s: int = 32 * MIB

    # --- Pages and queues ---

    page_rows: int = PAGE_ROWS
    page_bytes: int = MIB  # A page of records is full once it has this much metadata.
    # Pages of uncommitted shares that one sweep reads from a node. The next sweep gets the rest.
    stray_pages_max: int = 50
    scanned_at_once: int = 5000  # Rows that a listing scans in one transaction, while writes wait.
    # Transactions after which a page is sent even if empty, so no call times out.
    scans_in_a_page: int = 40
    # Requests that may queue for one database: some seconds' worth.
    database_waiting_max: int = 8192
    # Names erased per transaction when a mount is removed. Other writes wait for each transaction.
    erased_at_once: int = 100
    # While at most this many versions lack shares, they are counted afresh for each status.
    recount_gaps_max: int = 5000
    # A larger count is cached for this many times as long as it took to make.
    recount_gaps_rest: int = 20
    # Signed revocations kept for each of three kinds of revoker: about 3,000 each. Provisional
    # ones, which a service holds only in memory, have as much room again.
    revocation_order_bytes_max: int = 2 * MIB
    # Proposals of one operator that a coordinator carries. The oldest make room.
    proposals_max: int = 100

    # --- A node's audit log ---

    audit_bytes_max: int = GIB  # All of the log: about three million lines.
    # The live file is closed at this size. Every query scans that file.
    audit_segment_bytes: int = 8 * MIB
    trail_scan_bytes: int = 64 * MIB  # A node sends a page, even an empty one, after this much.

    # --- Providers of JWTs ---

    provider_timeout_s: float = PROVIDER_TIMEOUT_S
    # The shortest pause between fetches from one provider, as for JWTs with an unknown key.
    provider_refetch_s: float = 2.0
    providers_cached: int = 64

    # --- The gateway's clients ---

    # Open HTTP connections. Each may hold up to HEAD_BYTES_MAX in memory.
    connections_max: int = 4096
    requests_max: int = 512  # HTTP requests served at once. More would only wait, and hold memory.
    # Requests at once that move more than SMALL_BYTES. Each holds some segments.
    transfers_max: int = 32
    # How long a large request waits for a permit, before the gateway refuses it as overloaded.
    transfer_wait_s: float = 10.0
    # The time that a client gets to send its headers, and to move each SMALL_BYTES.
    stall_s: float = 30.0


SHIPPED = Limits()

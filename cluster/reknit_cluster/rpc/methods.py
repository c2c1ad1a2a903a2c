"""Every call of the .proto files, with its message types and the role that may make it."""

from typing import Any

from reknit_cluster.model.identity import Role
from reknit_cluster.rpc.calls import Method, Streaming, Unary
from reknit_protos import coordinator_pb2 as c
from reknit_protos import node_pb2 as n
from reknit_protos import signin_pb2 as s
from reknit_protos.transport_pb2 import Empty, ManifestRequest, Revocation, SignedManifest

NODE = "reknit.v1.Node"
COORDINATOR = "reknit.v1.Coordinator"

PUT_SHARE = Unary(NODE, "PutShare", n.PutShareRequest, n.WriteReply, Role.CLIENT)
WRITE_SHARE = Streaming(NODE, "WriteShare", n.WriteFrame, n.WriteReply, Role.CLIENT)
READ_BLOCK = Unary(NODE, "ReadBlock", n.ReadBlockRequest, n.Block, Role.CLIENT)
DROP_DISPLACED = Unary(NODE, "DropDisplaced", n.ShareAccess, Empty, Role.CLIENT)
LIST_SHARES = Unary(NODE, "ListShares", n.ListSharesRequest, n.SharePage, Role.CLIENT)
REVOKE_AT_NODE = Unary(NODE, "Revoke", Revocation, Empty, Role.CLIENT)
DRILL = Unary(NODE, "Drill", n.DrillRequest, Empty, Role.CLIENT)
SIGN_STATEMENT = Unary(NODE, "SignStatement", s.SigningRequest, s.NodeSignature, Role.CLIENT)
READ_STATEMENTS = Unary(NODE, "ReadStatements", s.StatementQuery, s.StatementPage, Role.CLIENT)
READ_TRAIL = Unary(NODE, "ReadTrail", n.TrailQuery, n.TrailPage, Role.CLIENT)
SHOW_NEW_TOKEN = Unary(NODE, "ShowNewToken", n.NewToken, Empty, Role.CLIENT)
REPORT_EVENTS = Unary(NODE, "ReportEvents", n.AuditReport, Empty, Role.CLIENT, Role.COORDINATOR)
LOGIN = Unary(NODE, "Login", s.LoginRequest, s.NodeSignature, Role.CLIENT)
GET_OIDC_OPTIONS = Unary(NODE, "GetOidcOptions", s.OidcRequest, s.OidcOptions, Role.CLIENT)
KEEP_AT_NODE = Unary(NODE, "KeepStatements", s.StatementPage, Empty, Role.CLIENT)
UPDATE_NODE = Unary(NODE, "UpdateManifest", SignedManifest, Empty, Role.CLIENT)
GET_MANIFEST = Unary(NODE, "GetManifest", ManifestRequest, SignedManifest, Role.CLIENT, Role.NODE)
LIST_REVOCATIONS = Unary(
    NODE, "ListRevocations", n.RevocationsRequest, n.RevocationList, Role.NODE, Role.COORDINATOR
)
LIST_STATEMENTS = Unary(
    NODE, "ListStatements", s.StatementsRequest, s.StatementPage, Role.NODE, Role.COORDINATOR
)
APPLY_RECORDS = Unary(NODE, "ApplyRecords", n.Records, Empty, Role.COORDINATOR)
LIST_RECORDS = Unary(NODE, "ListRecords", n.PageRequest, n.RecordPage, Role.COORDINATOR)
LIST_STRAYS = Unary(NODE, "ListStrays", n.PageRequest, n.StrayPage, Role.COORDINATOR)
INVENTORY = Unary(NODE, "Inventory", n.InventoryRequest, n.InventoryReply, Role.COORDINATOR)
DISPLACE = Unary(NODE, "Displace", n.InventoryRequest, Empty, Role.COORDINATOR)
REPAIR = Streaming(NODE, "Repair", n.RepairCommand, n.RepairProgress, Role.COORDINATOR)
ROUND_ONE = Streaming(NODE, "RoundOne", n.RoundOnePiece, Empty, Role.NODE)
ROUND_TWO = Streaming(NODE, "RoundTwo", n.RoundTwoPiece, Empty, Role.NODE)

HEARTBEAT = Streaming(COORDINATOR, "Heartbeat", c.Beat, c.BeatReply, Role.NODE)
COUNT_USE = Unary(COORDINATOR, "CountUse", s.LoginRequest, s.UseCount, Role.NODE)
KEEP_AT_COORDINATOR = Unary(COORDINATOR, "KeepStatements", s.StatementPage, Empty, Role.CLIENT)
UPDATE_COORDINATOR = Unary(COORDINATOR, "UpdateManifest", SignedManifest, Empty, Role.CLIENT)
FIND_SCHEDULER = Unary(COORDINATOR, "FindScheduler", Empty, Empty, Role.CLIENT)
GET_ROSTER = Unary(COORDINATOR, "GetRoster", c.RosterRequest, c.Roster, Role.CLIENT)
GET_HEALTH = Unary(COORDINATOR, "GetHealth", Empty, c.Status, Role.CLIENT)
COMMIT = Unary(COORDINATOR, "Commit", c.CommitRequest, c.CommitReply, Role.CLIENT)
ABORT = Unary(COORDINATOR, "Abort", c.AbortRequest, Empty, Role.CLIENT)
LOCATE = Unary(COORDINATOR, "Locate", c.LocateRequest, c.Location, Role.CLIENT)
CHANGE = Unary(COORDINATOR, "Change", c.ChangeRequest, c.ChangeReply, Role.CLIENT)
CONFIGURE = Unary(COORDINATOR, "Configure", c.ConfigureRequest, Empty, Role.CLIENT)
CHANGE_MOUNT = Unary(COORDINATOR, "ChangeMount", c.MountRequest, c.MountReply, Role.CLIENT)
GET_MOUNTS = Unary(COORDINATOR, "GetMounts", c.MountsRequest, c.Mounts, Role.CLIENT)
LIST = Unary(COORDINATOR, "List", c.ListRequest, c.Page, Role.CLIENT)
GET_HISTORY = Unary(COORDINATOR, "GetHistory", c.HistoryRequest, c.History, Role.CLIENT)
GET_FATES = Unary(COORDINATOR, "GetFates", c.FatesRequest, c.Fates, Role.CLIENT)
GET_STATUS = Unary(COORDINATOR, "GetStatus", c.StatusRequest, c.Status, Role.CLIENT)
GET_JOBS = Unary(COORDINATOR, "GetJobs", c.JobsRequest, c.Jobs, Role.CLIENT)
REPORT_READ = Unary(COORDINATOR, "ReportRead", c.ReadReport, Empty, Role.CLIENT)
BEGIN_UPKEEP = Unary(COORDINATOR, "BeginUpkeep", c.UpkeepRequest, c.Job, Role.CLIENT)
BEGIN_MOVE = Unary(COORDINATOR, "BeginMove", c.BeginMoveRequest, c.Job, Role.CLIENT)
NOTE_TOKEN = Unary(COORDINATOR, "NoteToken", c.NoteTokenRequest, Empty, Role.CLIENT)
CHECK_TOKEN = Unary(COORDINATOR, "CheckToken", c.TokenCheck, c.TokenStanding, Role.CLIENT)
LIST_TOKENS = Unary(COORDINATOR, "ListTokens", c.TokensRequest, c.TokenList, Role.CLIENT)
REVOKE = Unary(COORDINATOR, "Revoke", Revocation, c.RevocationReply, Role.CLIENT)
POST_PROPOSAL = Unary(COORDINATOR, "PostProposal", c.PostedProposal, Empty, Role.CLIENT)
GET_PROPOSALS = Unary(COORDINATOR, "GetProposals", c.ProposalsRequest, c.Proposals, Role.CLIENT)
BEGIN_DRILL = Unary(COORDINATOR, "BeginDrill", c.BeginDrillRequest, c.Job, Role.CLIENT)
UPDATE_DRILL = Unary(COORDINATOR, "UpdateDrill", c.UpdateDrillRequest, c.Job, Role.CLIENT)

# The scheduler is the one coordinator that receives heartbeats and runs jobs. These calls need
# that state. Any coordinator can serve the other calls.
FOR_THE_SCHEDULER: set[Method[Any, Any]] = {
    *(HEARTBEAT, FIND_SCHEDULER, CHANGE, CONFIGURE, CHANGE_MOUNT, REPORT_READ),
    *(GET_HEALTH, GET_STATUS, GET_JOBS, BEGIN_UPKEEP, BEGIN_MOVE, BEGIN_DRILL, UPDATE_DRILL),
}


def of(service: str) -> list[Method[Any, Any]]:
    """Return every method of `NODE` or `COORDINATOR`."""
    return [m for m in globals().values() if isinstance(m, Method) and m.service == service]

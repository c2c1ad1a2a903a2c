"""Role ids and secret ids. A secret id is shown once, and no service ever holds it."""

import json
from collections.abc import Callable

from reknit._core.descriptions import timestamp
from reknit._core.signin.call import Call, Reply
from reknit._core.signin.method_routes import new_uuid, role_of, write_role
from reknit_cluster.errors import BadRequest, NotFound
from reknit_cluster.model import loose
from reknit_cluster.signin import approle, terms
from reknit_cluster.signin.statements import Kind, Statement
from reknit_cluster.signin.terms import Field

_NEVER = "0001-01-01T00:00:00Z"  # How Vault shows a time that is not set.
# Terraform's provider takes the first words to mean that a secret id is gone.
_NO_SUCH_SECRET_ID = "failed to find accessor entry: the role has no such secret id"


def _metadata(value: object, what: str) -> dict[str, str]:
    try:
        found = json.loads(value or "{}") if isinstance(value, str) else value
    except (ValueError, RecursionError):
        raise BadRequest(f"{what} must be a JSON object, given as text") from None
    return {key: loose.text(text, what) for key, text in loose.mapping(found, what).items()}


_REQUEST_FIELDS = {
    "ttl": Field(terms.whole_seconds, 0),
    "num_uses": Field(terms.count, 0),
    "metadata": Field(_metadata, {}),
}


async def read_role_id(call: Call) -> Reply:
    return Reply({"role_id": (await _approle(call))[1].terms["role_id"]})


async def write_role_id(call: Call) -> Reply:
    await _approle(call)
    call.fields = {"role_id": call.required("role_id")}
    return await write_role(call)


async def new_secret_id(call: Call) -> Reply:
    (method, role), secret_id = await _approle(call), new_uuid(call)
    asked = terms.merged(_REQUEST_FIELDS, None, call.fields)
    ttl_s = asked["ttl"] or role.terms["secret_id_ttl"]
    uses = asked["num_uses"] or role.terms["secret_id_num_uses"]
    public_key = approle.key_of(secret_id).public_key().public_bytes_raw()
    own = {"public_key": public_key.hex(), "num_uses": uses, "metadata": asked["metadata"]}
    new = approle.secret_id_terms(own | {"role": call.name.lower(), "role_since": role.since})
    name = method.child_name(accessor := approle.accessor_of(public_key))
    written = await call.statements.write(Kind.SECRET_ID, name, lambda _: new, ttl_s)
    data = {"secret_id": secret_id, "secret_id_accessor": accessor}
    data |= {"secret_id_ttl": ttl_s, "secret_id_num_uses": uses}
    return Reply(data, warnings=written.warnings)


async def refuse_custom_secret_id(_: Call) -> Reply:
    raise BadRequest("Reknit makes every secret id itself: one node could guess at a chosen one")


async def list_secret_ids(call: Call) -> Reply:
    method, role = await _approle(call)
    found = await call.statements.under(Kind.SECRET_ID, prefix := method.child_name())
    if not (keys := [each.name.removeprefix(prefix) for each in found if _is_of(each, role)]):
        raise NotFound("the role has no secret id")
    return Reply({"keys": keys})


async def look_up(accessor_in: Callable[[Call], str], call: Call) -> Reply:
    (method, role), accessor = await _approle(call), accessor_in(call)
    found = await call.statements.find(Kind.SECRET_ID, method.child_name(accessor))
    if not (found and _is_of(found, role)):
        if accessor_in is by_secret_id:  # Vault answers with no body.
            return Reply()
        raise NotFound(_NO_SUCH_SECRET_ID)
    return Reply(
        {
            "secret_id_accessor": accessor,
            "secret_id_num_uses": found.terms["num_uses"],
            "secret_id_ttl": found.expires_at and found.expires_at - found.written_at,
            "creation_time": timestamp(found.written_at),
            "last_updated_time": timestamp(found.written_at),
            "expiration_time": timestamp(found.expires_at) if found.expires_at else _NEVER,
            "metadata": found.terms["metadata"],
            "cidr_list": [],
            "token_bound_cidrs": [],
        }
    )


async def destroy(accessor_in: Callable[[Call], str], call: Call) -> Reply:
    (method, role), accessor = await _approle(call), accessor_in(call)
    found = await call.statements.latest(Kind.SECRET_ID, name := method.child_name(accessor))
    if not (found and (found.is_removal or _is_of(found, role))):
        raise NotFound(f"{_NO_SUCH_SECRET_ID}, so nothing was destroyed")
    return Reply(warnings=await call.statements.remove(Kind.SECRET_ID, name))


def by_secret_id(call: Call) -> str:
    key = approle.key_of(call.required("secret_id"))
    return approle.accessor_of(key.public_key().public_bytes_raw())


def by_accessor(call: Call) -> str:
    return call.required("secret_id_accessor")[:64].lower()


async def _approle(call: Call) -> tuple[Statement, Statement]:
    method, role = await role_of(call)
    if method.terms["type"] != approle.TYPE:
        raise BadRequest(f"auth/{method.name} is not an AppRole method")
    return method, role


def _is_of(secret_id: Statement, role: Statement) -> bool:
    own = secret_id.terms["role"], secret_id.terms["role_since"]
    return own == (role.name.rpartition("/")[2], role.since)

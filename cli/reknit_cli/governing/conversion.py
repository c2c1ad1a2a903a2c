"""Converts a cluster with one admin into a governed one, while it serves.

The first governed manifest follows the admin's last, and the admin's key signs it as well as the
operators. It keeps the nodes in their slots, so no share moves and no secret is put together.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from reknit_cli.governing import changes, deciding, keys
from reknit_cli.governing.connection import Connection
from reknit_cli.local import event_loop
from reknit_cli.local.cluster_folder import ClusterFolder
from reknit_cli.local.rollout import admin_credentials
from reknit_cli.local.upgrade_check import require_ready
from reknit_cluster.auth.authority import Authority
from reknit_cluster.auth.credentials import MANIFEST, Credentials
from reknit_cluster.disk.files import owning, write_file
from reknit_cluster.errors import Conflict, Refused, SetupError
from reknit_cluster.governance.certificates import Certificate, Holder, seal_key_hash
from reknit_cluster.governance.chain import Chain
from reknit_cluster.model.clocks import time_text
from reknit_cluster.model.governance import Conversion
from reknit_cluster.model.identity import Role
from reknit_cluster.model.manifest import SIGNED_FORMAT

_PROPOSED = "conversions"
"""The folder in which the admin notes each conversion that `govern` proposed, by its digest."""
_SWITCH_LEAD_S = 1200
"""How long before the old keys end the services begin to call with their own. The last node
switches halfway, which leaves more than the four minutes by which clocks may differ."""


def propose(
    folder: ClusterFolder,
    members: Sequence[Certificate],
    threshold: int,
    grace_s: int,
    *,
    force: bool,
) -> Chain:
    """Propose the conversion. With no service among `members`, their keys are made in `folder`."""
    authority = folder.sync_manifest()
    require_ready(folder.replies, force=force, offline=False)
    old = authority.manifest
    if all(member.holder is Holder.OPERATOR for member in members):
        members = [*members, *_keys_made_in(folder, authority)]
    rules = changes.first_rules(members, threshold)
    if odd := rules.nodes.keys() ^ old.members.keys():
        fault = "is not among the files" if min(odd) in old.members else "is no node of the cluster"
        raise SetupError(
            f"{min(odd)} {fault}",
            hint="each node runs `reknit node init` on its credentials, and sends its join.json",
        )
    ends_at = int(time.time()) + grace_s
    switches_at = ends_at - min(_SWITCH_LEAD_S, grace_s // 2)
    conversion = Conversion(authority.certificate_pem.decode(), switches_at, ends_at)
    manifest = replace(
        old,
        number=old.number + 1,
        history=(old.digest, *(old.history or ())),
        payload_format=SIGNED_FORMAT,
        replacements=old.replacements + 1,  # The admin's machine saw every old key.
        governance=replace(
            rules, conversion=conversion, seal_key_hash=seal_key_hash(authority.seal_key())
        ),
    )
    proposal = Chain(()).proposing(manifest, members)
    write_file(folder.admin / _PROPOSED / proposal.digest, b"")
    return proposal


def _keys_made_in(folder: ClusterFolder, authority: Authority) -> list[Certificate]:
    made = []
    for service in folder.local_services(authority.manifest):
        holder = Holder.GATEWAY if service.role is Role.CLIENT else Holder(service.role.value)
        made.append(keys.new_service(holder, service.name, folder.credentials(service.name)))
    return made


def apply(
    folder: ClusterFolder, proposal: Chain, publish: Callable[[Chain], None], *, force: bool
) -> dict[str, str]:
    """Sign the conversion as the admin, and hand it out. Returns why each service lacks it.

    `publish` gets the finished chain before any service does, so that it cannot be lost.
    """
    if not folder.coordinator:
        raise SetupError("a conversion needs the cluster to be running", hint="give --coordinator")
    if not folder.admin.is_dir():
        raise SetupError(
            f"a conversion takes the admin's keys, which are not in {folder.admin}",
            hint="give --dir the folder that `reknit init` made",
        )
    with owning(folder.admin):
        authority, conversion = Authority(folder.admin), proposal.rules.conversion
        if not conversion or conversion.authority != authority.certificate_pem.decode():
            raise SetupError(f"that converts another cluster than the one in {folder.root}")
        if not (folder.admin / _PROPOSED / proposal.digest).exists():
            raise SetupError(
                f"`reknit govern` did not propose that conversion from {folder.root}, so the "
                "admin's key does not sign it",
                hint="someone may have edited the file: use the one that `govern` wrote",
            )
        chain = authority.hand_over(proposal).approved()
        missed = event_loop.run(
            _hand_out(authority, folder.coordinator, chain, publish, force=force)
        )
        for service in folder.local_services(authority.manifest):
            with suppress(Refused, SetupError):  # The folder may be a copy, without the new key.
                Credentials(folder.credentials(service.name), service.role).adopt(
                    chain.to_bytes().decode()
                )
        write_file(folder.admin / MANIFEST, chain.to_bytes())
    return missed


async def _hand_out(
    authority: Authority,
    coordinator: str,
    chain: Chain,
    publish: Callable[[Chain], None],
    *,
    force: bool,
) -> dict[str, str]:
    with admin_credentials(authority) as credentials:
        async with Connection.open(credentials, coordinator) as connection:
            conversion = chain.rules.conversion
            if (
                conversion
                and time.time() >= conversion.switches_at
                and not credentials.manifest.governance
            ):
                raise SetupError(
                    f"the conversion had to be applied by {time_text(conversion.switches_at)}",
                    hint="run `reknit govern` again, with a longer --grace",
                )
            unready = [
                why for why in (await connection.hand_out(chain, only_check=True)).values() if why
            ]
            if unready and not force:
                raise Conflict(
                    f"{'; '.join(unready)}. Nothing was changed",
                    hint="mend that and apply again, or --force it and `reknit join` those hosts",
                )
            publish(chain)
            return await deciding.hand_out(chain, connection)

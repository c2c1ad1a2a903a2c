"""Links that sign in to the web console."""

from reknit import Client
from reknit_cluster.limits import CONSOLE_LINK_S


def console_link(client: Client) -> str:
    """A link ends up in terminals and histories, so it gets a token of its own that soon lapses."""
    own = client.own_token()
    new = client.create_token(
        read=own["read"], write=own["write"], admin=own["admin"], ttl_s=CONSOLE_LINK_S
    )
    return f"{client.address}/#token={new['token']}"

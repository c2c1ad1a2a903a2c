"""Links that sign in to the web console."""

from reknit import Client
from reknit_cluster.limits import CONSOLE_LINK_S


def console_link(client: Client) -> str:
    """Return a sign-in link with the client's rights.

    A link ends up in terminals and browser histories, so it carries a new, short-lived token.
    """
    own = client.own_token()
    new = client.create_token(
        read=own["read"], write=own["write"], admin=own["admin"], ttl_s=CONSOLE_LINK_S
    )
    return f"{client.address}/#token={new['token']}"

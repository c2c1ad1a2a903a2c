"""Reports what the nodes themselves say of a destroy, a refresh, or all that they hold."""

from typing import TYPE_CHECKING, Annotated

import typer

from reknit_cluster.errors import ReknitError

if TYPE_CHECKING:
    from reknit._sdk.erasure import Verdict

Verify = Annotated[bool, typer.Option(help="Ask each node itself whether the old shares are gone.")]


def require_confirmed(verdict: "Verdict", claim: str, failure: str) -> None:
    """Print the verdict on stderr. Raises, beginning with `failure`, if it has problems."""
    for warning in verdict.warnings:
        typer.echo(f"warning: {warning}", err=True)
    if verdict.problems:
        raise ReknitError(f"{failure}: {'; '.join(verdict.problems)}")
    if verdict.confirmed_by:
        count = len(verdict.confirmed_by)
        typer.echo(
            f"{count} node{'s confirm' if count > 1 else ' confirms'} that {claim}.", err=True
        )

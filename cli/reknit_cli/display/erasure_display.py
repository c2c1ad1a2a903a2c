"""Prints whether the nodes themselves confirm that destroyed or superseded shares are erased."""

from typing import TYPE_CHECKING, Annotated

import typer

from reknit_cli.failures import warn
from reknit_cluster.errors import ReknitError

if TYPE_CHECKING:
    from reknit._sdk.erasure import Verdict

Verify = Annotated[bool, typer.Option(help="Ask each node itself whether the old shares are gone.")]


def require_confirmed(
    verdict: "Verdict", claim: str, failure: str, *, excuse_old: bool = False
) -> None:
    """Print that the nodes confirm `claim`, or raise an error that begins with `failure`.

    With `excuse_old`, a service that is too old to be asked gives only a warning, so that the
    command goes on working while a cluster is being upgraded.
    """
    from reknit._sdk.erasure import is_for_old_services

    is_excused = excuse_old and all(map(is_for_old_services, verdict.problems))
    for warning in verdict.warnings + (verdict.problems if is_excused else []):
        warn(warning)
    if verdict.problems and not is_excused:
        raise ReknitError(f"{failure}: {'; '.join(verdict.problems)}")
    if verdict.confirmed_by and not verdict.problems:
        count = len(verdict.confirmed_by)
        typer.echo(
            f"{count} node{'s confirm' if count > 1 else ' confirms'} that {claim}.", err=True
        )

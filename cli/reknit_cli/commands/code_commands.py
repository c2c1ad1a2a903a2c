"""The commands that describe, audit and compare schemes. They need no cluster."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from reknit_cli.commands.registration import add_commands, add_subcommands
from reknit_cli.display.terminal import print_result
from reknit_cli.options import Json

Spec = Annotated[str, typer.Argument(help="A scheme, such as shamir:n=5,need=3.")]
_LEAKS, _BAD_INPUT = 1, 2


class RepairChoice(StrEnum):
    """Which repair protocol `reknit audit` examines."""

    AUTO = "auto"
    TWO_ROUND = "two-round"
    NATIVE = "native"
    NAIVE = "naive"


def add_to(app: typer.Typer) -> None:
    codes = {"list": list_codes, "show": show, "advise": advise, "audit-move": audit_move}
    add_subcommands(app, "Choose a scheme", "codes", "List, describe and compare schemes.", codes)
    add_commands(app, "Choose a scheme", audit)


def list_codes(as_json: Json = False) -> None:
    """List the families of schemes."""
    from reknit_cli.display import code_display
    from reknit_coding.analysis import reports

    print_result(reports.families(), as_json, code_display.show_families)


def show(
    spec: Spec,
    as_json: Json = False,
    matrix: Annotated[bool, typer.Option("--matrix", help="Add the generator matrix.")] = False,
) -> None:
    """Show what a scheme stores and sends, beside the papers' bounds."""
    from reknit_cli.display import code_display
    from reknit_coding.analysis import reports
    from reknit_coding.schemes import parse_spec

    with _reporting_bad_specs():
        document = reports.description(parse_spec(spec), matrix=matrix)
    print_result(document, as_json, code_display.show_description)


def advise(
    nodes: Annotated[int, typer.Option(help="How many nodes there are.")] = 5,
    survive: Annotated[int, typer.Option(help="How many may be lost at once.")] = 2,
    hide: Annotated[int, typer.Option(help="How many may be broken into.")] = 1,
    plot: Annotated[Path | None, typer.Option(help="Draw it, as .svg, .png or .pdf.")] = None,
    as_json: Json = False,
) -> None:
    """Compare the schemes that fit, by storage, repair traffic and read traffic."""
    from reknit_cli.display import code_display
    from reknit_coding.analysis import reports

    with _reporting_bad_specs():
        document = reports.advice(nodes, survive, hide)
    if plot:
        from reknit_cli.display.tradeoff_plot import draw

        draw(document, plot)
    print_result(document, as_json, code_display.show_advice)


def audit(
    spec: Spec,
    repair: Annotated[
        RepairChoice,
        typer.Option(help="What nodes would run; two rounds; the scheme's own; or whole shares."),
    ] = RepairChoice.AUTO,
    receivers: Annotated[
        int | None, typer.Option(help="Only two-round repairs with this many. Default: any.")
    ] = None,
    watched: Annotated[
        int | None,
        typer.Option(min=0, help="See only this many nodes' repairs, and the rest's stored data."),
    ] = None,
    stored_only: Annotated[
        bool, typer.Option("--stored-only", help="The same as --watched 0.")
    ] = False,
    with_galois: Annotated[
        bool, typer.Option("--galois", help="Eliminate with galois: a slow second opinion.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Work out by rank what sets of nodes can learn. Exits 1 if `hide` nodes learn anything."""
    from reknit_cli.display import code_display
    from reknit_coding.analysis import reports
    from reknit_coding.schemes import FAMILIES, parse_spec

    if "/" in spec or not (":" in spec or spec in FAMILIES):  # This looks like a secret's name.
        name = shlex.quote(spec) if spec.isprintable() else "NAME"
        typer.echo(
            "error: `reknit audit` examines a scheme, such as shamir:n=5,need=3\n"
            f"hint: to see who read or changed a secret, run `reknit trail {name}`",
            err=True,
        )
        raise typer.Exit(_BAD_INPUT)
    echelon = None
    if with_galois:
        from reknit_coding.analysis import galois_check

        echelon = galois_check.echelon
    with _reporting_bad_specs():
        document = reports.audit(
            parse_spec(spec), repair.value, receivers, 0 if stored_only else watched, echelon
        )
    print_result(document, as_json, code_display.show_audit)
    if document["leak"]:
        raise typer.Exit(_LEAKS)


def audit_move(
    source: Spec,
    destination: Spec,
    within_group: Annotated[
        bool, typer.Option("--within-group", help="The same nodes hold both.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Prove by rank that a move and its check keep the secret, and hide it. Exits 1 if not."""
    from reknit_coding.analysis import move_audit
    from reknit_coding.protocols.moves import Move
    from reknit_coding.schemes import parse_spec

    with _reporting_bad_specs():
        found = move_audit.survey(Move(parse_spec(source), parse_spec(destination), within_group))
    lines = (
        f"The new shares are {'' if found.keeps_the_message else 'NOT '}of the same secret.",
        f"The coordinator and `hide` nodes of each side learn {found.leak} symbols of it.",
        f"Cases tried: {found.tried:,} of {found.cases:,}.",
    )
    print_result(found._asdict(), as_json, "\n".join(lines))
    if found.leak or not found.keeps_the_message:
        raise typer.Exit(_LEAKS)


@contextmanager
def _reporting_bad_specs() -> Iterator[None]:
    """Report a bad spec and exit with status 2, since status 1 means that an audit found a leak."""
    from reknit_coding.protocols.plan import UnsafePlan
    from reknit_coding.schemes.scheme import BadSpec

    try:
        yield
    except (BadSpec, UnsafePlan) as error:
        typer.echo(f"error: {error}\nhint: reknit codes list", err=True)
        raise typer.Exit(_BAD_INPUT) from None

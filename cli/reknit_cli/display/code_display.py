"""Prints descriptions of schemes, their audits, and the advice on choosing one."""

from fractions import Fraction

from rich.text import Text

from reknit_cli.display.formatting import console, show_table
from reknit_coding.analysis.reports import Document


def show_families(document: Document) -> None:
    for family in document["families"]:
        settings = (k if use == "required" else f"[{k}]" for k, use in family["settings"].items())
        console.print(Text(family["family"], "bold"), f"takes {', '.join(settings)}")
        for line in (family["summary"], *family["examples"]):
            console.print(f"  {line}", soft_wrap=True)


def show_description(scheme: Document) -> None:
    bounds, repair, per_byte = scheme["bounds"], scheme["repair"], scheme["per_byte"]
    console.print(scheme["spec"], style="bold", soft_wrap=True)
    console.print(
        f"Reading takes {scheme['need']} of {scheme['n']} nodes. "
        f"It hides from any {_nodes(scheme['hide'])}.\n"
    )
    capacities = (
        f"at most {_exact(most)} for {kind}" for kind, most in bounds["secrecy_capacity"].items()
    )
    rows = [
        ("message", str(scheme["message"]), "\n".join(capacities)),
        ("keys", str(scheme["keys"]), ""),
        ("alpha, on each node", str(scheme["alpha"]), ""),
        (
            f"read from {scheme['readers']} nodes",
            str(scheme["read"]),
            f"at least {_exact(bounds['read'])}",
        ),
    ]
    if repair:
        plain, least = _exact(bounds["plain_download"]), _exact(bounds["optimal_plain_download"])
        rows.append(("repair with no secrecy", plain, f"at least {least}"))
    show_table(("SYMBOLS PER STRIPE", "", "THE PAPERS' BOUND"), rows)
    if repair:
        console.print(
            f"\nRepair is {repair['protocol']}, of {_nodes(repair['targets'])} "
            f"from {repair['helpers']} helpers. "
            f"It sends {_exact(repair['wire'])} per symbol repaired; no secure repair sends under "
            f"{_exact(bounds['secure_repair_lower'])}."
        )
    else:
        console.print("\nIt needs every node, so a lost one cannot be repaired.")
    costs = (f"{what} {cost:.2f}" for what, cost in per_byte.items() if cost)
    console.print(f"Per byte of secret: {', '.join(costs)}.")
    if "generator" in scheme:
        console.print("\nThe generator, in hex, with the message columns first:")
        for index, row in enumerate(scheme["generator"]):
            console.print(
                f"node {index // scheme['alpha'] + 1:<3} {bytes(row).hex(' ')}", soft_wrap=True
            )


def show_advice(advice: Document) -> None:
    console.print(
        f"Bytes per byte of secret, on {advice['nodes']} nodes, "
        f"surviving {advice['survive']} and hiding from {advice['hide']}:\n"
    )
    console.print("  # STORAGE  REPAIR    READ  HIDE  BEATEN BY  SCHEME", style="bold")
    numbers = {scheme["spec"]: number for number, scheme in enumerate(advice["schemes"], 1)}
    for number, scheme in enumerate(advice["schemes"], 1):
        costs = "".join(f"{cost:8.2f}" for cost in scheme["per_byte"].values())
        beaten_by = f"#{numbers[scheme['dominated_by']]}" if scheme["dominated"] else ""
        line = f"{number:3}{costs}{scheme['hide']:6}  {beaten_by:<9}  {scheme['spec']}"
        console.print(line, style="dim" if beaten_by else "", soft_wrap=True)
    bounds = advice["bounds"]
    console.print(
        f"\nNo scheme stores under {bounds['storage']:.2f} or reads under {bounds['read']:.2f}. "
        "A dominated scheme is beaten by one that is no worse in any of the three costs. "
        "Repair is for each lost node; mscr and mscr-pair count on nodes being lost together."
    )


def show_audit(audit: Document) -> None:
    console.print(audit["spec"], style="bold", soft_wrap=True)
    repairs = f"{audit['repairs']:,} repairs" if audit["repairs"] else "stored data only"
    watched = f", with {_nodes(audit['watched'])} of each watched" if audit["watched"] else ""
    console.print(f"{audit['coalitions']:,} coalitions, over {repairs}{watched}.")
    if audit["repairs"]:
        fallback = f" Up to {_nodes(audit['hide'])} also see the two-round fallback."
        console.print(f"Repair is {audit['protocol']}.{fallback * audit['with_fallback']}")
    if audit["sampled"]:
        console.print("There are too many to try them all, so this is a sample.", style="yellow")
    leaks = zip(audit["leak_by_size"], audit["exact_by_size"], strict=True)
    show_table(
        ("NODES", f"SYMBOLS LEARNT, OF {audit['message']}"),
        (
            (str(size), f"{'' if exact else 'at most '}{leak}")
            for size, (leak, exact) in enumerate(leaks, 1)
        ),
    )
    if audit["leak"]:
        coalition = " and ".join(f"node {slot}" for slot in audit["coalition"])
        console.print(
            f"LEAK: {coalition} can learn {audit['leak']} of {audit['message']} symbols.",
            style="red",
        )
    else:
        found = "No leak in this sample" if audit["sampled"] else "No leak"
        console.print(f"{found} to any {_nodes(audit['hide'])}.", style="green")


def _nodes(count: int) -> str:
    return f"{count} node{'s' * (count != 1)}"


def _exact(number: float) -> str:
    """Show a ratio as a fraction, such as 16/3."""
    return str(Fraction(number).limit_denominator(10_000))

"""Costs, advice and audits as JSON. The commands print these, and the gateway serves them."""

import inspect
from fractions import Fraction
from typing import Any, TypeAlias

from reknit_coding.algebra import linear
from reknit_coding.analysis import bounds
from reknit_coding.analysis.advice import advise
from reknit_coding.analysis.figures import Figures, figures
from reknit_coding.analysis.survey import QUICK, THOROUGH, Repair, survey
from reknit_coding.protocols.audit import Echelon
from reknit_coding.schemes import FAMILIES
from reknit_coding.schemes.scheme import Scheme

Document: TypeAlias = dict[str, Any]


def families() -> Document:
    return {
        "families": [
            {
                "family": name,
                "summary": family.__doc__,
                "settings": {
                    key: "required" if parameter.default is parameter.empty else "optional"
                    for key, parameter in inspect.signature(family).parameters.items()
                },
                "examples": [f"{name}:{example}" for example in family.examples],
            }
            for name, family in FAMILIES.items()
        ]
    }


def description(scheme: Scheme, *, matrix: bool = False) -> Document:
    counted = figures(scheme)
    document = _costs(counted) | {"bounds": _bounds(counted)}
    return document | {"generator": scheme.generator.tolist()} if matrix else document


def advice(nodes: int, survive: int, hide: int) -> Document:
    options = advise(nodes, survive, hide)
    return {
        "nodes": nodes,
        "survive": survive,
        "hide": hide,
        "schemes": [
            _costs(option.figures)
            | {
                "dominated": option.dominated_by is not None,
                "dominated_by": option.dominated_by and option.dominated_by.spec,
            }
            for option in options
        ],
        "bounds": {
            "storage": _number(Fraction(nodes, nodes - survive - hide)),
            "read": _number(Fraction(nodes, nodes - hide)),
            "one_round_repair": [
                {"storage": _number(storage), "repair": _number(repair)}
                for storage, repair in bounds.one_round_tradeoff(nodes, nodes - survive, hide)
            ],
        },
    }


def audit(
    scheme: Scheme,
    repair: str = Repair.AUTO,
    receivers: int | None = None,
    watched: int | None = None,
    slow_echelon: Echelon | None = None,
) -> Document:
    echelon, effort = (slow_echelon, QUICK) if slow_echelon else (linear.echelon, THOROUGH)
    found = survey(
        scheme, Repair(repair), receivers=receivers, watched=watched, effort=effort, echelon=echelon
    )
    worst = found.worst[scheme.hide]
    return {
        "spec": scheme.spec,
        "message": scheme.message,
        "hide": scheme.hide,
        "protocol": found.protocol,
        "with_fallback": found.with_fallback,
        "watched": watched,
        "leak": worst.leak,
        "coalition": list(worst.coalition) if worst.leak else None,
        "leak_by_size": [finding.leak for finding in found.worst.values()],
        "exact_by_size": [finding.exact for finding in found.worst.values()],
        "coalitions": found.coalitions,
        "repairs": found.repairs,
        "sampled": found.sampled,
    }


def _costs(counted: Figures) -> Document:
    scheme, plan, roles = counted.scheme, counted.plan, counted.roles
    repair = None
    if plan and roles:
        repair = {
            "protocol": plan.protocol,
            "wire": _number(plan.wire),
            "helpers": len(roles.helpers),
            "targets": len(roles.targets),
        }
    return {
        "spec": scheme.spec,
        "n": scheme.n,
        "need": scheme.need,
        "hide": scheme.hide,
        "message": scheme.message,
        "keys": scheme.keys,
        "alpha": scheme.alpha,
        "read": counted.read,
        "readers": counted.readers,
        "repair": repair,
        "per_byte": {
            "storage": _number(counted.storage_per_byte),
            "repair": counted.repair_per_byte and _number(counted.repair_per_byte),
            "read": _number(counted.read_per_byte),
        },
    }


def _bounds(counted: Figures) -> Document:
    scheme, roles = counted.scheme, counted.roles
    found: Document = {
        "read": _number(bounds.least_read(scheme, counted.readers)),
        "secrecy_capacity": {kind: _number(most) for kind, most in scheme.capacities().items()},
    }
    if roles:
        repair, targets = bounds.repair_bounds(scheme, roles), len(roles.targets)
        helpers = max(scheme.need, min(len(roles.helpers), scheme.n - targets))
        found |= {
            "secure_repair_lower": _number(repair.lower / (scheme.alpha * targets)),
            "secure_repair_upper": _number(repair.upper / (scheme.alpha * targets)),
            "plain_download": _number(Fraction(repair.plain, targets)),
            "optimal_plain_download": _number(bounds.least_plain_repair(scheme, helpers, targets)),
        }
    return found


def _number(value: Fraction) -> int | float:
    return value.numerator if value.denominator == 1 else float(value)

"""The families of schemes, one to a file, and the specs that name them.

A spec is `family:key=value,...`. Its keys are the keyword arguments of the family's class.
"""

import inspect
import re
from functools import lru_cache
from typing import get_args

from reknit_coding.schemes.mbcr import Mbcr
from reknit_coding.schemes.mbr import Mbr
from reknit_coding.schemes.mscr import Mscr
from reknit_coding.schemes.mscr_pair import MscrPair
from reknit_coding.schemes.msr import Msr
from reknit_coding.schemes.ramp import Ramp
from reknit_coding.schemes.scheme import BadSpec, Scheme, Settings, require
from reknit_coding.schemes.shamir import Shamir
from reknit_coding.schemes.tandon import Tandon
from reknit_coding.schemes.trace import Trace

FAMILIES: dict[str, type[Scheme]] = {
    family.family: family
    for family in (Shamir, Ramp, Msr, Trace, Mbr, Mbcr, Mscr, MscrPair, Tandon)
}


@lru_cache(maxsize=64)
def parse_spec(spec: str) -> Scheme:
    """Return the scheme that a spec names. Raises BadSpec with the rule that it breaks."""
    try:
        name, _, settings = spec.partition(":")
        family = FAMILIES.get(name.strip())
        if family is None:
            raise BadSpec(f"the family must be one of {', '.join(FAMILIES)}")
        arguments = _arguments(family, settings)
        scheme = family(**arguments)  # type: ignore[arg-type]
        scheme.spec = spec_of(family, arguments)
        return scheme
    except BadSpec as broken:
        raise BadSpec(f"bad scheme {spec[:200]!r}: {broken}") from None


def spec_of(family: type[Scheme], settings: Settings) -> str:
    return f"{family.family}:" + ",".join(f"{key}={value}" for key, value in settings.items())


def _arguments(family: type[Scheme], settings: str) -> dict[str, int | str]:
    """Return the settings in canonical form: in the class's order, and without defaults."""
    parameters = inspect.signature(family).parameters
    takes = f"{family.family} takes {', '.join(parameters)}"
    arguments: dict[str, int | str] = {}
    for setting in filter(str.strip, settings.split(",")):
        key, equals, value = (part.strip() for part in setting.partition("="))
        require(bool(equals), f"{key[:40]!r} must be written as key=value")
        require(key in parameters, f"{key[:40]!r} is unknown: {takes}")
        require(key not in arguments, f"{key} is given twice")
        if parameters[key].annotation in (int, int | None):
            require(bool(re.fullmatch("[0-9]{1,9}", value)), f"{key} must be a whole number")
            arguments[key] = int(value)
        else:
            choices = get_args(parameters[key].annotation)
            require(value in choices, f"{key} must be {' or '.join(choices)}")
            arguments[key] = value
    for key, parameter in parameters.items():
        required = parameter.default is parameter.empty
        require(key in arguments or not required, f"{key} is missing: {takes}")
    return {
        k: arguments[k] for k, p in parameters.items() if arguments.get(k, p.default) != p.default
    }

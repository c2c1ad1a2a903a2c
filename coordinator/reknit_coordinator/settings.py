"""What an operator can set on the coordinator."""

from dataclasses import dataclass

from reknit_cluster import limits


@dataclass(frozen=True)
class Settings:
    """How often upkeep runs, and how fast repairs go. In each field, 0 means never or no limit."""

    scrub_every_days: float = limits.SCRUB_EVERY_DAYS
    refresh_every_days: float = limits.REFRESH_EVERY_DAYS
    repair_bytes_per_s: int = limits.REPAIR_BYTES_PER_S

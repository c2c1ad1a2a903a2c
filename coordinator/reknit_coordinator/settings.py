"""What an operator can set on the coordinator."""

from dataclasses import dataclass

from reknit_cluster import limits


@dataclass(frozen=True)
class Settings:
    """How often scrubs and refreshes run (0 for never), and how fast repairs go (0: no limit)."""

    scrub_every_days: float = limits.SCRUB_EVERY_DAYS
    refresh_every_days: float = limits.REFRESH_EVERY_DAYS
    repair_bytes_per_s: int = limits.REPAIR_BYTES_PER_S

"""What a run needs of `MinCEntropy`, once that has checked its arguments."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    #: None is to choose, from 1 to `most`.
    clusters: int | None
    most: int
    seed: int
    starts: int | None
    gaussian: bool
    landmarks: int | None
    quality_weight: float

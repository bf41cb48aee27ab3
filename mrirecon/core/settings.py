"""The settings that belong to no method, sampling or data set. `configs/config.yaml` explains each."""

from dataclasses import dataclass
from typing import Literal

from mrirecon.core.errors import ConfigError
from mrirecon.core.kinds import Acceleration, Count, Fraction, Index, Positive, Replicas, Seed, Slices, Weight

BUDGET = ("steps", "epochs", "minutes")
"""The training settings that end a training. A method trains if it sets one."""


@dataclass(frozen=True)
class RunSettings:
    preset: Literal["fast", "paper", "assisted"]
    R: Acceleration | None
    acs: Weight | None
    seed: Seed
    checkpoint: str | None
    output: str | None
    combine: Literal["rss", "sense"]
    holdout: Literal["none", "score", "tune"]
    protocol: Literal["fastmri", "per_slice", "skm_tea"]
    export: list[Literal["nifti", "cfl", "dicom", "png", "gif", "field", "kspace"]]
    metrics: list[str]
    roi: str | None
    vgg16_path: str | None
    replicas: Replicas | Literal[0]
    notes: str | None
    tags: list[str | int | float] | str


@dataclass(frozen=True)
class CoilSettings:
    maps: Literal["auto", "espirit", "sigpy"] = "auto"
    width: Count = 32
    kernel: Count = 6
    threshold: Fraction = 0.01
    crop: Fraction = 0.8
    compress: Count | None = None
    drop_empty: bool = False
    cache: str | None = None


@dataclass(frozen=True)
class CorrectionSettings:
    auto: bool = True
    delays: bool | None = None
    noise: bool | None = None
    spikes: bool | None = None
    partial_fourier: bool | None = None
    centre: bool | None = None
    field_of_view: bool | None = None
    shared_calibration: bool | None = None
    planes: bool | None = None
    offset: bool | None = None
    off_resonance: bool | None = None

    def wants(self, key: str) -> bool:
        return self.auto if (value := getattr(self, key)) is None else value


@dataclass(frozen=True)
class SeriesSettings:
    solve: Literal["joint", "shared", "separate"] = "joint"
    window: Count = 36
    overlap: Index = 6

    def __post_init__(self) -> None:
        if self.window < max(3 * self.overlap, 4):
            raise ConfigError(
                f"series.window={self.window} must be at least 4, and three times series.overlap={self.overlap}."
            )


@dataclass(frozen=True)
class TrainingSettings:
    steps: Index | None
    epochs: Count | None
    minutes: Positive | None
    batch_size: Count
    batch_part: Count | None
    optimiser: Literal["adam", "amsgrad", "soap", "muon", "iipg"]
    beta2: Fraction
    learning_rate: Positive
    final_rate: Fraction
    warmup: Fraction
    average: Fraction
    average_ramp: Positive | None
    accelerations: list[Acceleration] | None
    augment: bool
    zoom: Fraction
    crop: Count | None
    reuse: Count
    slices: Slices
    validation_path: str | None
    test_path: str | None
    split: list[Positive]
    split_by: Literal["subject", "name", "slice"]
    subject_pattern: str
    validations: Count
    validation_slices: Count
    checkpoint_minutes: Weight
    mixed_precision: bool
    workers: Index | None


@dataclass(frozen=True)
class DeviceSettings:
    kind: Literal["auto", "cpu", "cuda", "mps"] = "auto"
    index: Index | None = None
    threads: Count | None = None
    processes: Count | None = None


@dataclass(frozen=True)
class LoggerSettings:
    mode: Literal["auto", "online", "offline", "disabled"] = "disabled"
    project: str | None = None
    entity: str | None = None
    group: str | None = None
    share_data: bool = False

"""A Pulseq sequence file, read by pypulseq: where each of its readouts lies in k-space, and its labels."""

import contextlib
import io
import re
import tempfile
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mrirecon.core.errors import DataError, MriReconError
from mrirecon.core.text import read_text
from mrirecon.data.formats.guards import import_extra, reading
from mrirecon.data.formats.raw.sequence_extensions import Extensions, split_extensions
from mrirecon.data.formats.raw.sequence_timeline import Timeline, timeline_of

# Shapes are stored as runs of equal steps. A real sequence's unpack to far fewer samples than this, for each letter.
_MOST_UNPACKED, _ALWAYS_UNPACKED = 10, 10**7
_NEWEST = (1, 5)
EXCITES, REFOCUSES, UNSTATED = "e", "r", "u"


@dataclass(frozen=True)
class PulseqSequence:
    """A Pulseq sequence. Its arrays have an entry for each ADC event, unless they say otherwise.

    Attributes:
        uses: what each pulse does: it `EXCITES`, `REFOCUSES`, or with any other letter leaves k-space as it is.
        axes: as columns, the x, y and z that its timeline runs along, in those of the file.
    """

    timeline: Timeline
    extensions: Extensions
    definitions: Mapping[str, Any]
    signature: str | None
    uses: np.ndarray
    axes: np.ndarray = field(default_factory=lambda: np.eye(3))

    @property
    def lengths(self) -> np.ndarray:
        return self.timeline.readouts["samples"]

    def label(self, name: str) -> np.ndarray:
        values = self.extensions.labels.get(name)
        return np.zeros(len(self.lengths), int) if values is None else values[self.timeline.readouts["block"]]

    def metres(self, name: str) -> np.ndarray:
        """The lengths that a definition holds, if it holds numbers."""
        stated = np.ravel(self.definitions.get(name, []))
        return np.nan_to_num(np.abs(stated), posinf=0) if stated.dtype.kind == "f" else np.zeros(0)

    @property
    def field_of_view(self) -> np.ndarray:
        """In metres along x, y and z, or zeros."""
        stated = self.metres("FOV")[:3]
        return np.pad(stated / 1000 if stated.max(initial=0) > 2 else stated, (0, 3 - len(stated)))  # once millimetres

    def path(self, event: int, first: int, count: int) -> np.ndarray:
        """The positions `(sample, 3)` of some samples of a readout, in cycles per metre along x, y and z."""
        start = self._firsts[event] + first
        return self.timeline.paths[start : start + count] + self.starts[event].astype(np.float32)

    @cached_property
    def starts(self) -> np.ndarray:
        """The position of each readout's first sample: an excitation goes to the centre, and refocusing mirrors."""
        moments, turning = self._pulses["moment"], np.append(False, self.uses == REFOCUSES)
        signs = np.where(turning.cumsum() % 2, -1.0, 1.0)[:, None]
        sums = (-2 * signs * moments * turning[:, None]).cumsum(0)
        offsets = signs * (sums - (sums + signs * moments)[self._last_excitation])
        return self.timeline.readouts["moment"] + offsets[self.pulse_before]

    @cached_property
    def pulse_before(self) -> np.ndarray:
        """The number of the pulse that each readout follows, from 1."""
        return np.searchsorted(self.timeline.pulses["time"], self.timeline.readouts["time"])

    @cached_property
    def excitation(self) -> np.ndarray:
        """Likewise, of the last one that excites."""
        return self._last_excitation[self.pulse_before]

    @cached_property
    def excited_by(self) -> np.ndarray:
        """The `PULSE` row of that pulse."""
        return self._pulses[self.excitation]

    @cached_property
    def slice_centres(self) -> np.ndarray:
        """`(readout, 3)` in metres: where that pulse excites."""
        gradients = self.excited_by["gradient"]
        return gradients * (self.excited_by["frequency"] / np.square(gradients).sum(1).clip(1))[:, None]

    @property
    def height(self) -> np.ndarray:
        """That, along the axis that is nearest to its gradient."""
        return self.slice_centres[np.arange(len(self.lengths)), np.abs(self.slice_centres).argmax(1)]

    @property
    def second_half(self) -> np.ndarray:
        """Whether a half pulse excites it, under the opposite of the first one's slice gradient."""
        pulses = self.excited_by
        return pulses["half"] & (pulses["gradient"] @ pulses["gradient"][pulses["half"].argmax()] < 0)

    @cached_property
    def _firsts(self) -> np.ndarray:
        return self.lengths.cumsum() - self.lengths

    @cached_property
    def _pulses(self) -> np.ndarray:
        """With the start of the sequence as a first one."""
        return np.append(np.zeros(1, self.timeline.pulses.dtype), self.timeline.pulses)

    @cached_property
    def _last_excitation(self) -> np.ndarray:
        return np.maximum.accumulate(np.arange(len(self._pulses)) * np.append(True, self.uses == EXCITES))


def read_sequence(path: Path, acquired: int) -> PulseqSequence:
    """Read a `.seq` file. One with more than the scan's `acquired` samples is refused before they are placed."""
    with reading(path):
        pypulseq, text = import_extra("pypulseq", "pulseq"), read_text(path)
        _check_text(text)
        try:
            plain, extensions = split_extensions(text)
            sequence = _parsed(pypulseq, plain)
            readouts = (events[5] for events in sequence.block_events.values() if events[5])
            lengths = [abs(int(sequence.adc_library.data[number][0])) for number in readouts]
            if sum(lengths) > acquired:
                raise DataError(
                    f"it has {len(lengths)} readouts of {sum(lengths)} samples in all, but the scan has only "
                    f"{acquired}. Name the scan's own with dataset.sequence, or read it without one: "
                    "dataset.sequence=none"
                )
            timeline = timeline_of(sequence, extensions.rotations)
        except MriReconError:
            raise
        except Exception as error:
            cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
            raise DataError(
                f"pypulseq {pypulseq.__version__} cannot read it ({cause}). Copy it again, update pypulseq, or "
                "give its k-space positions with dataset.trajectory=FILE."
            ) from error
        if not all(np.isfinite(values).all() for values in (timeline.paths, timeline.readouts["moment"])):
            raise DataError("its gradients are not all finite. Write it again.")
    signature = re.search(r"(?m)^\s*Hash\s+([0-9a-fA-F]{32})", text)
    return PulseqSequence(
        timeline, extensions, sequence.definitions, signature[1].lower() if signature else None, timeline.pulses["use"]
    )


def _check_text(text: str) -> None:
    if "[BLOCKS]" not in text:
        raise DataError("it is no Pulseq sequence in the text format: it has no [BLOCKS] section.")
    version = re.search(r"major\s+(\d+)\s+minor\s+(\d+)", text)
    if version and (int(version[1]), int(version[2])) > _NEWEST:
        raise DataError(
            f"it is of Pulseq's format {version[1]}.{version[2]}, and {_NEWEST[0]}.{_NEWEST[1]} is the newest that can "
            "be read. Write it in that one, or give its k-space positions with dataset.trajectory=FILE."
        )
    unpacked = sum(map(int, re.findall(r"(?mi)^\s*num_samples\s+(\d+)", text)))
    if unpacked > _MOST_UNPACKED * len(text) + _ALWAYS_UNPACKED:
        raise DataError(f"its shapes declare {unpacked} samples, far more than it can hold. Copy it again.")


def _parsed(pypulseq: Any, text: str) -> Any:
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        (plain := Path(folder, "plain.seq")).write_bytes(text.encode("ascii", "replace"))
        # Removing duplicates fails on a gradient that no block uses.
        (sequence := pypulseq.Sequence()).read(str(plain), detect_rf_use=False, remove_duplicates=False)
    return sequence

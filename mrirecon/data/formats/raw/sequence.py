"""A Pulseq sequence file, read by pypulseq: where each of its readouts lies in k-space, and its labels."""

import contextlib
import io
import re
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.core.text import read_text
from mrirecon.data.formats.guards import import_extra, reading

# Shapes are stored as runs of equal steps. A real sequence's unpack to far fewer samples than this, for each letter.
_MOST_UNPACKED, _ALWAYS_UNPACKED = 10, 10**7


@dataclass(frozen=True)
class PulseqSequence:
    """A Pulseq sequence. All arrays but the first two have an entry for each ADC event.

    Attributes:
        points: `(sample, 3)` in cycles per metre along the sequence's x, y and z, readout after readout.
        field_of_view: in metres, or zeros.
        excitation: the number of the pulse that the readout follows.
        height: how far along its gradient that pulse excites, in metres.
    """

    points: np.ndarray
    field_of_view: np.ndarray
    lengths: np.ndarray
    excitation: np.ndarray
    height: np.ndarray
    labels: dict[str, np.ndarray]
    signature: str | None

    def label(self, name: str) -> np.ndarray:
        return self.labels.get(name, np.zeros(len(self.lengths), int))


def read_sequence(path: Path, acquired: int) -> PulseqSequence:
    """Read a `.seq` file. One with more than the scan's `acquired` samples is refused before they are placed."""
    with reading(path):
        pypulseq, text = import_extra("pypulseq", "pulseq"), read_text(path)
        if "[BLOCKS]" not in text:
            raise DataError("it is no Pulseq sequence: it has no [BLOCKS] section.")
        unpacked = sum(map(int, re.findall(r"(?mi)^\s*num_samples\s+(\d+)", text)))
        if unpacked > _MOST_UNPACKED * len(text) + _ALWAYS_UNPACKED:
            raise DataError(f"its shapes declare {unpacked} samples, far more than it can hold. Copy it again.")
        with (
            tempfile.TemporaryDirectory() as folder,
            warnings.catch_warnings(action="ignore"),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            plain = Path(folder, "plain.seq")  # pypulseq takes one encoding, and single spaces alone
            lines = (" ".join(line.split()) for line in text.splitlines())
            plain.write_bytes("\n".join([*lines, "", ""]).encode("ascii", "replace"))
            try:
                (sequence := pypulseq.Sequence()).read(str(plain), detect_rf_use=True)
                readouts = (events[5] for events in sequence.block_events.values() if events[5])
                lengths = np.array([sequence.adc_library.data[number][0] for number in readouts], int)
                if (declared := sum(map(abs, lengths.tolist()))) <= acquired:
                    return _described(sequence, lengths, re.search(r"(?m)^Hash\s+([0-9a-fA-F]{32})", text))
            except Exception as error:
                cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
                raise DataError(
                    f"pypulseq {pypulseq.__version__} cannot read it ({cause}). Copy it again, update pypulseq, or "
                    "give its k-space positions with dataset.trajectory=FILE."
                ) from error
        raise DataError(
            f"it has {len(lengths)} readouts of {declared} samples in all, but the scan has only {acquired}. Name the "
            "scan's own with dataset.sequence, or read it without one: dataset.sequence=none"
        )


def _described(sequence: Any, lengths: np.ndarray, signature: re.Match[str] | None) -> PulseqSequence:
    points, _, _, _, times = sequence.calculate_kspace()
    pulses, offsets = sequence.rf_times()[:2]
    gradients = np.array([np.zeros(len(pulses)) if wave is None else wave(pulses) for wave in sequence.get_gradients()])
    strongest = np.take_along_axis(np.nan_to_num(gradients), np.abs(np.nan_to_num(gradients)).argmax(0)[None], 0)[0]
    heights = np.divide(offsets[0], strongest, out=np.zeros(len(pulses)), where=strongest != 0)
    excitation = np.searchsorted(pulses, times[np.cumsum(lengths) - lengths])
    labels = sequence.evaluate_labels(evolution="adc")
    stated = np.ravel(sequence.definitions.get("FOV", [])).astype(float)[:3]
    stated = np.pad(stated / 1000 if stated.max(initial=0) > 2 else stated, (0, 3 - len(stated)))  # once millimetres
    return PulseqSequence(
        points=np.nan_to_num(points.T).astype(np.float32),
        field_of_view=stated,
        lengths=lengths,
        excitation=excitation,
        height=np.append(0, heights)[excitation],
        labels={name: np.broadcast_to(values, lengths.shape).astype(int) for name, values in labels.items()},
        signature=signature[1].lower() if signature else None,
    )

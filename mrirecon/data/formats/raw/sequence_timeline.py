"""The timeline of a Pulseq sequence: the gradient moment at each of its RF pulses and ADC samples."""

from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import numpy as np

_EVENT = [
    ("block", "i8"),
    ("time", "f8"),  # seconds, of a pulse's centre or a readout's first sample
    ("moment", "f8", (3,)),  # cycles per metre since the sequence began, at that time
    ("gradient", "f8", (3,)),  # hertz per metre, during the event
    ("frequency", "f8"),
    ("phase", "f8"),
]
PULSE = np.dtype([*_EVENT, ("flip", "f8"), ("shape", "i8"), ("use", "U1"), ("half", "?")])
ADC = np.dtype([*_EVENT, ("samples", "i8"), ("dwell", "f8"), ("modulated", "?")])
_RF, _GRADIENTS, _ADC = 1, slice(2, 5), 5  # the columns of a block
_LATE_CENTRE = 0.8  # of its duration, in a half pulse


@dataclass(frozen=True)
class Timeline:
    """The pulses and readouts of a sequence. `paths` is `(sample, 3)`: the moment since its readout's first sample."""

    pulses: np.ndarray
    readouts: np.ndarray
    paths: np.ndarray

    def along(self, axes: np.ndarray) -> "Timeline":
        """With its components along the columns of `axes`."""
        pulses, readouts = self.pulses.copy(), self.readouts.copy()
        for events, name in product((pulses, readouts), ("moment", "gradient")):
            events[name] = events[name] @ axes
        return Timeline(pulses, readouts, self.paths @ axes.astype(np.float32))


@dataclass(frozen=True)
class _Waveform:
    """A gradient that is linear between these times, and zero outside them."""

    times: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, event: Any) -> "_Waveform":
        if event.type == "trap":
            times = np.cumsum([event.delay, event.rise_time, event.flat_time, event.fall_time])
            return cls(times, event.amplitude * np.array([0.0, 1, 1, 0]))
        if event.time_id > 0:
            return cls(event.delay + event.tt, event.waveform)
        times = np.concatenate([[0], event.tt, [event.shape_dur]])
        return cls(event.delay + times, np.concatenate([[event.first or 0], event.waveform, [event.last or 0]]))

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.times, self.values, 0, 0)

    def moment(self, times: np.ndarray) -> np.ndarray:
        areas = np.append(0, np.cumsum(np.diff(self.times) * (self.values[1:] + self.values[:-1]) / 2))
        times = times.clip(self.times[0], self.times[-1])
        before = np.searchsorted(self.times, times, "right") - 1
        return areas[before] + (times - self.times[before]) * (self.values[before] + self.at(times)) / 2


def timeline_of(sequence: Any, rotations: np.ndarray | None) -> Timeline:
    """From pypulseq's `Sequence`, and the rotation of each block."""
    numbers, blocks = list(sequence.block_events), np.array(list(sequence.block_events.values()))
    sequence.block_cache.clear()  # it holds gradients from before their ends were restored
    sequence.use_block_cache = False

    def events(column: int, name: str) -> dict[int, Any]:
        kinds, firsts = np.unique(blocks[:, column], return_index=True)
        pairs = zip(kinds.tolist(), firsts, strict=True)
        return {kind: getattr(sequence.get_block(numbers[first]), name) for kind, first in pairs if kind}

    waves = {0: _Waveform(np.arange(2.0), np.zeros(2))}
    for column, name in enumerate(("gx", "gy", "gz"), _GRADIENTS.start):
        waves |= {kind: _Waveform.of(event) for kind, event in events(column, name).items()}
    pulses, adcs = events(_RF, "rf"), events(_ADC, "adc")
    turns = np.broadcast_to(np.eye(3), (len(blocks), 3, 3)) if rotations is None else rotations
    areas = {kind: float(wave.moment(wave.times[-1:])[0]) for kind, wave in waves.items()}
    moments = np.einsum("bij,bj->bi", turns, np.vectorize(areas.get, otypes=[float])(blocks[:, _GRADIENTS]))
    durations = np.array([sequence.block_durations[number] for number in numbers])
    moments, starts = moments.cumsum(0) - moments, durations.cumsum() - durations
    described = {
        _RF: {kind: _of_pulse(pulse, sequence.rf_library.data[kind][1]) for kind, pulse in pulses.items()},
        _ADC: {kind: _of_readout(adc) for kind, adc in adcs.items()},
    }

    @cache
    def during(wave: int, column: int, kind: int) -> np.ndarray:
        """The moment at each of the event's times, and then the gradient."""
        times, middle, _ = described[column][kind]
        return np.append(waves[wave].moment(times), waves[wave].at(np.array([middle])))

    rows: dict[int, list[tuple[object, ...]]] = {_RF: [], _ADC: []}
    paths = [np.zeros((0, 3), np.float32)]
    for column, found in rows.items():
        for block in np.flatnonzero(blocks[:, column]).tolist():
            times, _, facts = described[column][kind := int(blocks[block, column])]
            values = (turns[block] @ [during(wave, column, kind) for wave in blocks[block, _GRADIENTS].tolist()]).T
            found.append((block, starts[block] + times[0], moments[block] + values[0], values[-1], *facts))
            paths += [(values[:-1] - values[0]).astype(np.float32)] if column == _ADC else []
    return Timeline(np.array(rows[_RF], PULSE), np.array(rows[_ADC], ADC), np.concatenate(paths))


def _of_pulse(pulse: Any, shape: float) -> tuple[np.ndarray, float, tuple[object, ...]]:
    """The time of its centre, a time at which its gradient is typical, and the rest of its `PULSE` row."""
    flip = 360 * abs(np.sum((pulse.signal[1:] + pulse.signal[:-1]) / 2 * np.diff(pulse.t)))
    half = pulse.center > _LATE_CENTRE * pulse.shape_dur
    middle = pulse.delay + (pulse.shape_dur / 2 if half else pulse.center)
    facts = (pulse.freq_offset, pulse.phase_offset, flip, int(shape), pulse.use[0], half)
    return np.array([pulse.delay + pulse.center]), middle, facts


def _of_readout(adc: Any) -> tuple[np.ndarray, float, tuple[object, ...]]:
    times = adc.delay + adc.dwell * (np.arange(adc.num_samples) + 0.5)
    modulated = bool(np.any(adc.phase_modulation) or adc.freq_ppm or adc.phase_ppm)
    facts = (adc.freq_offset, adc.phase_offset, adc.num_samples, adc.dwell, modulated)
    return times, float(times.mean()), facts

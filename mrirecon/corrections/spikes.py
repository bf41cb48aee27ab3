"""RF spikes: a few samples far brighter than those around them, and than their mirror images across the centre.

The second test spares the peaks that a periodic object has, which come in pairs.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mrirecon.core.scan import Measurement
from mrirecon.corrections.centre import REACH, energies, neighbours, signal_peak
from mrirecon.physics.coils.calibration import calibration_region
from mrirecon.physics.noise import sample_radii

# Chosen by trial. All ratios are of energies.
_BRIGHTER, _BRIGHTER_ALONE = 25, 100  # than the samples around; and where no mirror image was measured
_BRIGHTER_THAN_ELSEWHERE = 12  # than the mirror image, and the neighbouring readouts
_MAY_RING = 12  # the spike's own ringing may be what is around it
_TAIL = 4  # a sample next to a spike belongs to it while it is this much brighter than those around
_LEAST_SHARE = 1e-5  # of all the energy; less does no harm
_CENTRE = 3  # cycles per field of view, within which the signal itself is a spike
_NEAR = 2  # cycles per field of view
_LEAST_AROUND = 32  # samples of other readouts
_MOST_CANDIDATES = 256
_MOST_SHARE = 0.01  # of the samples; more are something else
_CALIBRATION = 32  # the side of the centre in which spikes are filled in
_TAPS, _MOST_ROWS, _RIDGE = 3, 4096, 1e-3  # of the prediction along the readout
# For a spike's ringing.
_POLES = (-1, -0.25, 0, 0.25, 1)  # samples from the spike's middle. Together they stand for any place near it
_SMOOTHING, _ROUNDS = 9, 3
_LEAST_EXPLAINED = 0.25  # of the weighted energy on the line


def readout_axis(measured: Measurement) -> int:
    """The readout axis of `kspace[0]`: the one along which samples have the most neighbours."""
    mask = measured.mask
    return 1 if mask is None else max(range(mask.ndim), key=lambda axis: int((mask & mask.roll(1, axis)).sum()))


def find_spikes(measured: Measurement) -> Tensor:
    """Detect RF spikes. The result is bool, in the shape of `kspace[0]`."""
    energy = energies(measured)
    spikes, centres = torch.zeros_like(energy, dtype=torch.bool), [[size // 2 for size in energy.shape]]
    if measured.trajectory is None:
        centres.append(signal_peak(energy)[0])
        bright = energy > _LEAST_SHARE * energy.sum()
        for centre in centres:
            bright[_box(centre, _CENTRE)] = False
    else:  # a sample stands for an area that grows with its radius
        radii = measured.trajectory.norm(dim=-1)
        weighted = energy * radii ** (len(measured.shape) - 1)
        bright = (weighted > _LEAST_SHARE * weighted.sum()) & (radii > _CENTRE)
    places, axis = bright.nonzero(), readout_axis(measured)
    around = neighbours(energy.where(energy > 0, torch.nan), places, axis)
    levels = around.nanquantile(0.6, dim=1) if len(places) else around.sum(1)
    ratios = (energy[bright] / levels).nan_to_num(torch.inf)
    for index in ratios.argsort(descending=True)[: min(int((ratios > _MAY_RING).sum()), _MOST_CANDIDATES)]:
        place = places[index]
        ratio = max(float(ratios[index]), _over_ringing(measured, place, axis))
        if ratio <= _BRIGHTER:
            continue
        beside, mirrored = _elsewhere(measured, energy, place, axis, centres)
        least = _BRIGHTER_THAN_ELSEWHERE * max(beside, mirrored)
        if energy[tuple(place)] > least > 0 and (mirrored or ratio > _BRIGHTER_ALONE):
            _mark(spikes, energy, place, axis, level=_TAIL * max(float(levels[index].nan_to_num()), beside / _TAIL))
    return spikes if spikes.sum() <= _MOST_SHARE * (energy > 0).sum() else torch.zeros_like(spikes)


def _over_ringing(measured: Measurement, place: Tensor, axis: int) -> float:
    """A sample's energy over that around it, without what changes its sign from each sample to the next."""
    if measured.mask is None:
        return 0
    line = measured.kspace[(slice(None), *_line(place, axis))].to(torch.complex128)
    around = line[:, (int(place[axis]) + torch.arange(-REACH, REACH + 1)) % line.shape[1]]
    level = ((around[:, 1:] + around[:, :-1]).abs().square().sum(0) / 2).quantile(0.6)
    return float(around[:, REACH].abs().square().sum() / level) if around.any(0).all() else 0


def _elsewhere(
    measured: Measurement, energy: Tensor, place: Tensor, axis: int, centres: list[list[int]]
) -> tuple[float, float]:
    """The level of the nearest samples on other readouts, and the most energy at the mirror image, or 0."""
    if measured.trajectory is not None:
        point = measured.trajectory[tuple(place)]
        apart = (measured.trajectory - point).norm(dim=-1)
        apart[place[0]] = torch.inf
        nearest = energy.flatten()[apart.flatten().topk(min(_LEAST_AROUND, apart.numel()), largest=False).indices]
        opposite = (measured.trajectory + point).norm(dim=-1) < _NEAR
        opposite[place[0], max(place[1] - REACH, 0) : place[1] + REACH + 1] = False
        return _second_brightest(nearest), float((energy * opposite).max())
    for reach in range(_NEAR, 4 * REACH, _NEAR):
        box = _box(place.tolist(), reach)
        across = energy[box].clone()
        across[_line(place - torch.tensor([side.start for side in box]), axis)] = 0
        if (across > 0).sum() >= _LEAST_AROUND:
            break
    mirrors = [energy[_box((2 * torch.tensor(centre) - place).tolist(), _NEAR)].flatten() for centre in centres]
    return _second_brightest(across), max(torch.cat(mirrors).tolist(), default=0.0)


def _second_brightest(energy: Tensor) -> float:
    """The brightest may be another spike."""
    return float(energy.flatten().topk(min(2, energy.numel())).values[-1])


def _line(place: Tensor, axis: int) -> tuple[int | slice, ...]:
    return tuple(slice(None) if number == axis else int(index) for number, index in enumerate(place))


def _box(middle: list[int], reach: int) -> tuple[slice, ...]:
    return tuple(slice(max(index - reach, 0), max(index + reach + 1, 0)) for index in middle)


def _mark(spikes: Tensor, energy: Tensor, place: Tensor, axis: int, level: float) -> None:
    """The spike, and its tails along the readout, which a filter leaves."""
    line = _line(place, axis)
    faint, index = (energy[line] <= level).nonzero()[:, 0], int(place[axis])
    start = max([-1, *faint[faint < index][-1:].tolist()]) + 1
    spikes[line][start : min([len(energy[line]), *faint[faint > index][:1].tolist()])] = True


def without_spikes(measured: Measurement, spikes: Tensor, whole_lines: bool, in_place: bool = False) -> Measurement:
    """Remove RF spikes. They count as not measured, or are predicted where a method or its calibration needs them."""
    if measured.trajectory is not None:  # each becomes a copy of the nearest good sample, at that one's position
        kspace, points = measured.kspace.clone(), measured.trajectory.clone()
        for readout, sample in spikes.nonzero().tolist():
            nearest = ((torch.arange(spikes.shape[1]) - sample).abs() + spikes[readout] * spikes.numel()).argmin()
            kspace[:, readout, sample], points[readout, sample] = kspace[:, readout, nearest], points[readout, nearest]
        return replace(measured, kspace=kspace, trajectory=points)
    assert measured.mask is not None
    dropped = spikes & (not whole_lines)
    dropped[calibration_region(measured.mask, _CALIBRATION)] = False
    kspace = measured.kspace if in_place else measured.kspace.clone()
    cleared = replace(measured, kspace=kspace, mask=measured.mask & ~dropped)
    axis = readout_axis(measured)
    for place in (spikes & ~spikes.roll(1, axis)).nonzero():
        line, first = _line(place, axis), int(place[axis])
        middle, good = first + (int(spikes[line][first:].cumprod(0).sum()) - 1) / 2, (measured.mask & ~spikes)[line]
        cleared.kspace[(slice(None), *line)] -= _ringing(cleared.kspace[(slice(None), *line)], good, middle)
    cleared.kspace[(slice(None), *spikes.nonzero().T)] = 0
    if (needed := spikes & ~dropped).any():
        cleared.kspace[:, needed] = _predicted(cleared, spikes, needed, axis)
    return cleared


def _ringing(line: Tensor, good: Tensor, middle: float) -> Tensor:
    """What the good samples of `(coil, sample)` hold of a spike around `middle`, or zeros if that is not evident.

    A spike rings if it lay between two samples, as when a readout's oversampling was removed after it. The ringing
    reaches the coils in the same proportions as the spike itself.
    """
    size, values = line.shape[-1], line.T.to(torch.complex128)
    spike = max(values[math.floor(middle)], values[math.ceil(middle)], key=torch.linalg.vector_norm)
    values, alike = values * good[:, None], torch.outer(spike.conj(), spike) / spike.norm() ** 2
    places = math.floor(middle) + 0.5 + torch.tensor(_POLES, dtype=torch.float64)
    pixels = torch.fft.fftfreq(size, dtype=torch.float64)
    shapes = torch.fft.fft(torch.exp(2j * math.pi * pixels[:, None] * places), dim=0) / size * good[:, None]
    found = torch.zeros_like(values)
    for _ in range(_ROUNDS):  # the samples count by the inverse of the signal that is left around them
        energy = ((values - found).abs().square().sum(1) * good)[None]
        level = torch.nn.functional.avg_pool1d(energy, _SMOOTHING, 1, _SMOOTHING // 2)[0]
        weights = (good / (level + 1e-12 * level.max()).clamp_min(1e-300)).sqrt()[:, None]
        found = shapes @ torch.linalg.pinv(shapes * weights, rtol=1e-6) @ (values * weights) @ alike
    explained = (found * weights).norm() ** 2 / (values * weights).norm() ** 2
    return (found if explained > _LEAST_EXPLAINED else 0 * found).T.to(line.dtype)


def despiked(kspace: Tensor) -> tuple[Tensor, int]:
    """Cartesian k-space that is zero where it was not measured, with its spikes predicted; and their number."""
    measured = Measurement(kspace, tuple(kspace.shape[1:]), mask=(kspace != 0).any(0))
    count = int((spikes := find_spikes(measured)).sum()) if kspace.any() else 0
    return without_spikes(measured, spikes, whole_lines=True).kspace if count else kspace, count


def _predicted(cleared: Measurement, spikes: Tensor, needed: Tensor, axis: int) -> Tensor:
    """`(coil, sample)` from the neighbours along the readout in all coils, by a kernel fitted on the good samples."""
    assert cleared.mask is not None

    def sources_at(places: Tensor) -> Tensor:
        nearest = slice(REACH - _TAPS, REACH + _TAPS)
        return torch.cat([neighbours(coil, places, axis)[:, nearest] for coil in cleared.kspace], 1).to(
            torch.complex128
        )

    good = (cleared.mask & ~spikes).nonzero()
    good = good[sample_radii(cleared)[tuple(good.T)].argsort(stable=True)[:_MOST_ROWS]]
    sources, targets = sources_at(good), cleared.kspace[(slice(None), *good.T)].T
    weights = 1 / sources.norm(dim=1, keepdim=True).clamp_min(1e-30)
    sources, targets = sources * weights, targets * weights
    normal = sources.mH @ sources + _RIDGE * len(good) / sources.shape[1] * torch.eye(sources.shape[1])
    return (sources_at(needed.nonzero()) @ torch.linalg.solve(normal, sources.mH @ targets)).T.to(cleared.kspace)

"""Global off-resonance of non-Cartesian readouts: a wrong centre frequency, which blurs spirals and spokes.

Spokes through the centre show it in the fit of their delays. For readouts that start or end there, any frequency fits
the samples, so the image is focused instead: in focus, its phase is as smooth as that of its central samples (Noll et
al., 1992).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from mrirecon.core.readouts import Readout, readout_kind, sample_clock
from mrirecon.core.scan import Measurement
from mrirecon.corrections.projections import spread_out
from mrirecon.physics.coils.calibration import mix_coils, principal_coils
from mrirecon.physics.off_resonance import on_coarser_grid
from mrirecon.physics.operators import fourier_operator

# Chosen by trial.
LEAST_CYCLES = 0.15  # over a readout
_STEP, _MOST_STEPS, _NOTCH = 0.25, 14, 0.75  # the first and the last in cycles
_COILS, _MOST_SAMPLES, _WIDEST = 3, 200_000, {2: 192, 3: 48}
_SMOOTH = 1 / 8  # of the reach of k-space, from which the phase is taken
_LEAST_GAIN = 0.1


def demodulated(measured: Measurement, cycles: float) -> Measurement:
    """Without an off-resonance that turns the phase by so many cycles over a readout."""
    return replace(measured, kspace=measured.kspace * torch.exp(-2j * torch.pi * cycles * _times(measured)))


def negated(measured: Measurement) -> Measurement:
    return measured if measured.field_map is None else replace(measured, field_map=-measured.field_map)


def is_negated(measured: Measurement) -> bool:
    """Whether the opposite of its field map brings the image into a clearly better focus."""
    if (small := _reduced(measured)) is None or small.field_map is None:
        return False
    stated, opposite = (_blur(item)(small.kspace) for item in (small, negated(small)))
    return opposite < (1 - _LEAST_GAIN) * stated


def focusing_cycles(measured: Measurement) -> float:
    """The off-resonance of spirals or centre-out spokes, in cycles over a readout. It is 0 unless it is evident."""
    if (small := _reduced(replace(measured, field_map=None, sample_times=_times(measured)))) is None:
        return 0
    assert small.sample_times is not None
    share, blur_of = float(small.sample_times.abs().max()), _blur(small)
    times = small.sample_times / share

    @cache
    def blur(cycles: float) -> float:
        return blur_of(small.kspace * torch.exp(-2j * torch.pi * cycles * times))

    if blur(0) < (1 - _LEAST_GAIN) * min(blur(_STEP), blur(-_STEP)):
        return 0
    tried = [_STEP * step for step in range(-_MOST_STEPS, _MOST_STEPS + 1)]
    best = min(tried, key=blur)
    for halvings in (1, 2, 3):  # the focus is a narrow notch, with wide plains around it
        best = min((best + side * _STEP / 2**halvings for side in (0, -1, 1)), key=blur)
    around = min(blur(0), blur(best - _NOTCH), blur(best + _NOTCH))
    evident = abs(best) > LEAST_CYCLES and blur(best) < (1 - _LEAST_GAIN) * around
    return best / share if evident else 0


def _times(measured: Measurement) -> Tensor:
    """Of each sample from its echo, as a share of a readout."""
    assert measured.trajectory is not None
    clock = sample_clock(measured.trajectory)
    return clock / ((clock.amax(1) - clock.amin(1)).max() + 1).maximum(clock.abs().max() + 1)


def _blur(measured: Measurement) -> Callable[[Tensor], float]:
    """For samples on its trajectory: how far their coil images stand out of the phase of their smooth versions."""
    assert measured.trajectory is not None
    fourier, radii = fourier_operator(measured), measured.trajectory.norm(dim=-1)
    assert fourier.weights is not None
    weights = fourier.weights * torch.stack([radii**0, torch.exp(-(radii / (_SMOOTH * radii.max())).square())])

    def blur(kspace: Tensor) -> float:
        images, smooth = fourier.adjoint(kspace * weights[:, None])
        product = (images * smooth.conj()).sum(0)
        return float(product.imag.abs().sum() / product.abs().sum().clamp_min(1e-30))

    return blur


def _reduced(measured: Measurement) -> Measurement | None:
    """A few virtual coils, on a grid that is quick. None unless the readouts start or end at the centre."""
    assert measured.trajectory is not None
    radii, widest, times = measured.trajectory.norm(dim=-1), _WIDEST[len(measured.shape)], _times(measured)
    at_an_end = min(times.max(), -times.min()) < _SMOOTH and (radii[times == 0] < _SMOOTH * radii.max()).all()
    if readout_kind(measured.trajectory) is Readout.SPOKE or not at_an_end:
        return None
    kept = times.abs() < times.abs().where(radii > widest / 2, torch.inf).min()
    rows = spread_out(len(radii), max(_MOST_SAMPLES * len(radii) // max(int(kept.sum()), 1), 1))
    chosen = (kept & torch.isin(torch.arange(len(radii)), rows)[:, None]).nonzero().T
    if chosen.shape[1] < 8 * len(rows):
        return None
    small, shape = measured.at(*chosen[:, None]), tuple(min(size, widest) for size in measured.shape)
    kspace = small.kspace / measured.kspace.abs().max()
    return Measurement(
        mix_coils(principal_coils(kspace, _COILS), kspace),
        shape,
        trajectory=small.trajectory,
        field_map=None if small.field_map is None else on_coarser_grid(small.field_map, shape),
        sample_times=small.sample_times,
    )

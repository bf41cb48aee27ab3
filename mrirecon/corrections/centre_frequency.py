"""Global off-resonance of non-Cartesian readouts: a wrong centre frequency, which blurs spirals and spokes.

Spokes through the centre show it in the fit of their delays. For readouts that start there, any frequency fits the
samples, so the image is focused instead: in focus, its phase is as smooth as that of its early samples (Noll et al.,
1992).
"""

from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from mrirecon.core.readouts import Readout, readout_kind, sample_clock
from mrirecon.core.scan import Measurement
from mrirecon.corrections.projections import spread_out
from mrirecon.physics.coils.calibration import mix_coils, principal_coils
from mrirecon.physics.operators import fourier_operator

# Chosen by trial.
LEAST_CYCLES = 0.15  # over a readout
_STEP, _MOST_STEPS, _NOTCH = 0.25, 14, 0.75  # the first and the last in cycles
_COILS, _MOST_SAMPLES, _WIDEST = 3, 200_000, {2: 192, 3: 48}
_SMOOTH = 1 / 8  # of the reach of k-space, from which the phase is taken
_LEAST_GAIN = 0.1


def demodulated(measured: Measurement, cycles: float) -> Measurement:
    """Without an off-resonance that turns the phase by so many cycles over a readout."""
    assert measured.trajectory is not None
    times = sample_clock(measured.trajectory) / measured.kspace.shape[-1]
    return replace(measured, kspace=measured.kspace * torch.exp(-2j * torch.pi * cycles * times))


def focusing_cycles(measured: Measurement) -> float:
    """The off-resonance of spirals or centre-out spokes, in cycles over a readout. It is 0 unless it is evident."""
    assert measured.trajectory is not None
    if readout_kind(measured.trajectory) is Readout.SPOKE or (small := _reduced(measured)) is None:
        return 0
    assert small.trajectory is not None
    fourier, radii = fourier_operator(small), small.trajectory.norm(dim=-1)
    assert fourier.weights is not None
    times, weighted = sample_clock(small.trajectory) / small.kspace.shape[-1], small.kspace * fourier.weights
    low = torch.exp(-(radii / (_SMOOTH * radii.max())).square())

    @cache
    def blur(cycles: float) -> float:
        samples = weighted * torch.exp(-2j * torch.pi * cycles * times)
        return _out_of_phase(*fourier.adjoint(torch.stack([samples, samples * low])))

    if blur(0) < (1 - _LEAST_GAIN) * min(blur(_STEP), blur(-_STEP)):
        return 0
    tried = [_STEP * step for step in range(-_MOST_STEPS, _MOST_STEPS + 1)]
    best = min(tried, key=blur)
    for halvings in (1, 2, 3):  # the focus is a narrow notch, with wide plains around it
        best = min((best + side * _STEP / 2**halvings for side in (0, -1, 1)), key=blur)
    around = min(blur(0), blur(best - _NOTCH), blur(best + _NOTCH))
    evident = abs(best) > LEAST_CYCLES and blur(best) < (1 - _LEAST_GAIN) * around
    return best * measured.kspace.shape[-1] / small.kspace.shape[-1] if evident else 0


def _out_of_phase(images: Tensor, smooth: Tensor) -> float:
    """How far the coil images stand out of the phase of their smooth versions, for their size."""
    product = (images * smooth.conj()).sum(0)
    return float(product.imag.abs().sum() / product.abs().sum().clamp_min(1e-30))


def _reduced(measured: Measurement) -> Measurement | None:
    """A few virtual coils, on a grid that is quick. None unless each readout starts at the centre."""
    assert measured.trajectory is not None
    radii, widest = measured.trajectory.norm(dim=-1), _WIDEST[len(measured.shape)]
    samples = int((radii.amax(0) <= widest / 2).cumprod(0).sum()) if max(measured.shape) > widest else radii.shape[1]
    if radii[:, 0].max() > _SMOOTH * radii.max() or samples < 8:
        return None
    rows = spread_out(len(radii), max(_MOST_SAMPLES // samples, 1))
    kspace = measured.kspace[:, rows, :samples] / measured.kspace.abs().max()
    shape = tuple(min(size, widest) for size in measured.shape)
    coils = mix_coils(principal_coils(kspace, _COILS), kspace)
    return Measurement(coils, shape, trajectory=measured.trajectory[rows, :samples])

"""Phase correction of a turbo spin echo: a train without phase encoding shows the phase of each of its echoes."""

from dataclasses import dataclass

import numpy as np

from mrirecon.data.formats.raw.readouts import Readouts, Role, lengths, nearest_to

# Chosen by trial.
_LEAST_LIKENESS = 0.6  # of some other echo to the central one, once it is corrected
_LEAST_SIGNIFICANCE = 4  # of each; a fainter echo is left as it is
_SLOPES = np.linspace(-4 * np.pi, 4 * np.pi, 161)  # that are tried too, as noise spoils the phase of neighbours


@dataclass(frozen=True)
class EchoPhase:
    """The phase of an echo's projection: `constant`, and `slope` over the whole field of view."""

    constant: float
    slope: float

    def removed_from(self, values: np.ndarray) -> np.ndarray:
        phases = self.constant + self.slope * np.fft.fftfreq(values.shape[-1])
        return np.fft.fft(np.fft.ifft(values) * np.exp(-1j * phases)).astype(np.complex64)


def echo_phases(readouts: Readouts, imaging: np.ndarray) -> dict[int, EchoPhase]:
    """By segment, against that of the central line. Empty unless each segment of this scan has its unencoded echo."""
    rows, segments = nearest_to(readouts.with_role(Role.PHASE), imaging[0]), np.unique(imaging["segment"]).tolist()
    if len(segments) < 2 or not np.isin(segments, rows["segment"]).all() or np.ptp(lengths(rows)):
        return {}
    with np.errstate(all="ignore"):
        profiles = np.fft.fftshift(np.fft.ifft(np.stack(readouts.forwards(rows)).astype(np.complex128)), -1)
        echoes = {segment: profiles[rows["segment"] == segment].mean(0) for segment in segments}
        central = echoes[imaging["segment"][np.hypot(imaging["line"], imaging["partition"]).argmin()]]
        places, found, likeness = np.fft.fftshift(np.fft.fftfreq(profiles.shape[-1])), {}, {}
        for segment, echo in echoes.items():
            product = (echo * central.conj()).sum(0)
            slope = np.angle(np.vdot(product[:-1], product[1:])) * len(product)  # Ahn and Cho, 1987
            slopes = np.append(slope, _SLOPES)
            totals = np.exp(-1j * slopes[:, None] * places) @ product
            best = np.abs(totals).argmax()
            likeness[segment] = abs(totals[best]) / np.linalg.norm(echo) / np.linalg.norm(central)
            is_clear = likeness[segment] > min(_LEAST_SIGNIFICANCE / echo.size**0.5, _LEAST_LIKENESS)
            found[segment] = EchoPhase(float(np.angle(totals[best])) * is_clear, float(slopes[best]) * is_clear)
    return found if np.sum(np.array(list(likeness.values())) > _LEAST_LIKENESS) >= 2 else {}

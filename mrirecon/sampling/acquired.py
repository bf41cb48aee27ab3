"""Sampling as acquired: the file's own samples, as in a prospectively undersampled scan."""

from dataclasses import dataclass, replace

from mrirecon.core.errors import ConfigError
from mrirecon.core.kinds import Acceleration
from mrirecon.core.readouts import readout_kind
from mrirecon.core.scan import Sampled, Scan
from mrirecon.sampling.base import Sampling, frame_of, full_scan, with_noise, with_reference
from mrirecon.sampling.spoke_subsets import evenest_spokes, keep_spokes, require_spokes


@dataclass(frozen=True)
class Acquired(Sampling):
    """Sampling as acquired. R above 1 keeps one in R of a non-Cartesian scan's readouts, and scores against all."""

    R: Acceleration = 1.0

    def apply(self, scan: Scan, seed: int, noise_seed: int) -> Sampled:
        measured = with_noise(replace(scan.acquired, crop=scan.output_shape), scan.noise, noise_seed)
        if measured.trajectory is not None:
            held, kind = len(measured.trajectory), readout_kind(measured.trajectory)
            if self.R == 1 and measured.origin.frame is not None:  # its series has more
                return Sampled(measured)
            if self.R == 1:
                require_spokes(held, scan.name or "this scan", "Check the file's axes with mrirecon inspect.", kind)
                return Sampled(measured)
            count = require_spokes(int(held / self.R), f"R={self.R:g} of {held} {kind}s", "Lower R.", kind)
            return keep_spokes(scan, evenest_spokes(measured.trajectory, count, frame_of(scan)), noise_seed)
        if self.R != 1:
            raise ConfigError(
                f"sampling=acquired uses a Cartesian scan as it is, so R={self.R:g} does not apply. Leave R out, or "
                "undersample a full scan with sampling=equispaced."
            )
        if not measured.fully_sampled:
            return Sampled(measured)
        coil_images, reference = full_scan(scan)
        return with_reference(measured, scan, coil_images, reference)


class AsMeasured(Acquired):
    """Sampling for a measurement that is all there is to use: nothing is checked, and no reference is made."""

    def apply(self, scan: Scan, seed: int, noise_seed: int) -> Sampled:
        return Sampled(replace(scan.acquired, crop=scan.output_shape))

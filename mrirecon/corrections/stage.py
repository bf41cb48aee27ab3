"""The stage between reading a scan and reconstructing it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace

from mrirecon.core.scan import Measurement, Sampled, Scan
from mrirecon.core.settings import CorrectionSettings
from mrirecon.corrections import centre
from mrirecon.corrections.coil_noise import estimate_coil_noise
from mrirecon.corrections.delays import estimate_delays
from mrirecon.corrections.field_of_view import needed_width, widened
from mrirecon.corrections.findings import Finding
from mrirecon.corrections.partial_fourier import MissingSide
from mrirecon.corrections.spikes import cleaned, find_spikes, without_spikes
from mrirecon.corrections.stacks import Stack
from mrirecon.data.formats.guards import sizes
from mrirecon.physics.coils.maps import with_mixed_coils
from mrirecon.physics.coils.prewhitening import whitening_matrix
from mrirecon.physics.preparation import checked

Change = Callable[[Measurement], Measurement]
_ONE_COIL = 0.8  # of a mixture's energy


@dataclass(frozen=True)
class Corrected:
    """
    Attributes:
        sampled: what the method gets, beside the truth.
        missing_side: what is left to recover from the method's result.
        stack: that of a scan which is to be solved plane by plane.
    """

    sampled: Sampled
    findings: list[Finding]
    missing_side: MissingSide | None = None
    stack: Stack | None = None


@dataclass(frozen=True)
class Stage:
    """Everything is estimated from the samples that the method gets.

    Attributes:
        whole_lines: whether the method cannot do with a sample missing from a line.
        completes: whether the method fills in k-space at all.
        of_plane: whether this is a plane of a volume. Its spikes and its peak show only in the volume's k-space.
    """

    settings: CorrectionSettings
    whole_lines: bool = False
    completes: bool = True
    of_plane: bool = False

    def __call__(
        self, sampled: Sampled, scan: Scan | None = None, sample: Callable[[Scan], Sampled] | None = None
    ) -> Corrected:
        """`sample` made `sampled` of `scan`. With them, the reference is made again in the corrected geometry."""
        settings = replace(self.settings, spikes=False) if self.of_plane else self.settings
        measured, wants = sampled.measured, settings.wants
        if settings.noise is False:
            sampled = replace(sampled, measured=(measured := replace(measured, noise_covariance=None)))
        if not any(wants(item.name) for item in fields(settings) if item.name != "auto"):
            return Corrected(sampled, [])
        # Readouts that were simulated through a Cartesian scan have no faults of their own, but all feel its spikes.
        real, findings = scan is None or scan.acquired.mask is None or measured.mask is not None, list[Finding]()
        if scan and sample and not real and wants("spikes"):
            scan, findings = with_spikes_predicted(scan)
            measured = (sampled := sample(scan) if findings else sampled).measured
        work = _Work(checked(measured).to("cpu"), findings)
        if not work.measured.kspace.any():
            return Corrected(sampled, [])
        if wants("centre") and work.measured.mask is not None:
            work.centre(peak=not self.of_plane)
        if wants("spikes") and real:
            work.spikes(self.whole_lines)
        if wants("noise") and work.measured.noise_covariance is None:
            work.noise()
        if work.measured.trajectory is not None and real:
            if wants("delays") and not work.measured.exact_trajectory:
                work.delays()
            if wants("field_of_view") and work.measured.maps is None:
                work.field_of_view()
        if scan and sample and sampled.reference is not None:
            if wants("spikes") and real and (spikes := find_spikes(scan.acquired)).any():
                work.geometry.insert(0, lambda full: without_spikes(full, spikes, whole_lines=True))
            sampled = sample(work.alike(scan)) if work.geometry else sampled
        completes = wants("partial_fourier") and self.completes and sampled.reference is None
        missing_side = work.missing_side() if completes else None
        stack = work.stack() if wants("planes") and real else None
        return Corrected(
            replace(sampled, measured=work.measured if work.findings else measured), work.findings, missing_side, stack
        )


def with_spikes_predicted(scan: Scan, in_place: bool = False) -> tuple[Scan, list[Finding]]:
    """For a Cartesian scan that will be transformed, which would spread them."""
    (work := _Work(scan.acquired)).spikes(whole_lines=True, in_place=in_place)
    return replace(scan, acquired=work.measured), work.findings


@dataclass
class _Work:
    """`geometry` holds the changes that the full scan behind a reference needs too."""

    measured: Measurement
    findings: list[Finding] = field(default_factory=list)
    geometry: list[Change] = field(default_factory=list)

    def alike(self, scan: Scan) -> Scan:
        acquired = replace(scan.acquired, crop=scan.output_shape)
        for change in self.geometry:
            acquired = change(acquired)
        return replace(scan, acquired=replace(acquired, crop=None), output_shape=acquired.crop)

    def centre(self, peak: bool) -> None:
        if peak and any(offsets := centre.peak_offsets(self.measured)):
            self._change(lambda measured: centre.rolled(measured, offsets))
            self.findings.append(centre.moved_peak(offsets))
        if centre.lacks_calibration(self.measured) and (block := centre.block_elsewhere(self.measured)):
            self.measured = replace(self.measured, calibration=centre.rolled(self.measured, block).kspace)
            text = f"Its calibration lines lie {centre.described(block)} off the centre, and are used from there."
            self.findings.append(Finding("centre", text))

    def spikes(self, whole_lines: bool, in_place: bool = False) -> None:
        spikes = find_spikes(self.measured)
        if count := int(spikes.sum()):
            self.measured = without_spikes(self.measured, spikes, whole_lines, in_place)
        if self.measured.calibration is not None:
            calibration, more = cleaned(self.measured.calibration)
            self.measured, count = replace(self.measured, calibration=calibration), count + more
        if count:
            text = f"Left out {count} sample{'s' * (count > 1)} with an RF spike."
            self.findings.append(Finding("spikes", text, {"spikes": count}))

    def noise(self) -> None:
        if found := estimate_coil_noise(self.measured):
            self.measured = replace(self.measured, noise_covariance=found.covariance)
            which = f"Coil {found.coil}" if found.share > _ONE_COIL else "A mixture of the coils"
            text = f"{which} has {found.excess**0.5:.1f} times the usual noise, so the coils are whitened."
            self.findings.append(Finding("noise", text, {"noise_excess": found.excess**0.5}))

    def delays(self) -> None:
        found = estimate_delays(self._in_plane())
        if found and found.beyond_reach:
            text = "Its echoes lie too far from the trajectory's centre for a gradient delay, and were left there."
            self.findings.append(Finding("delays", f"{text} Check the trajectory, or state dataset.delay."))
        elif found and found.evident:
            self._change(found)
            names, rows = "zyx"[-len(found.matrix) :], found.matrix.tolist()
            values = {f"delay_{a}{b}": rows[i][j] for i, a in enumerate(names) for j, b in enumerate(names)}
            matrix = "; ".join(" ".join(f"{round(value, 2) + 0:.2f}" for value in row) for row in rows)
            text = f"Corrected gradient delays of [{matrix}] samples, along ({', '.join(names)})"
            phases = ", ".join(f"{round(value, 2) + 0:.2f}" for value in found.phases.tolist())
            text += f", and phases of ({phases}) radians from eddy currents."
            values |= {f"eddy_phase_{name}": value for name, value in zip(names, found.phases.tolist(), strict=True)}
            self.findings.append(Finding("delays", text, values))

    def field_of_view(self) -> None:
        plane = self._in_plane()
        if (width := needed_width(plane)) > 1:
            self._change(lambda measured: widened(measured, width, len(plane.shape)))
            text = f"The object reaches beyond the field of view, so a grid of {sizes(self.measured.shape)} is cropped."
            self.findings.append(
                Finding("field_of_view", text, {"grid_factor": self.measured.shape[-1] / plane.shape[-1]})
            )

    def missing_side(self) -> MissingSide | None:
        if found := MissingSide.of(self.measured.extent):
            self.findings.append(found.finding)
        return found

    def stack(self) -> Stack | None:
        if not ((stack := Stack.of(self.measured)) and stack.separable):
            return None
        self.findings.append(Finding("planes", "Every kz has the same readouts, so it is solved plane by plane."))
        return stack

    def _change(self, change: Change) -> None:
        self.geometry.append(change)
        self.measured = change(self.measured)

    def _in_plane(self) -> Measurement:
        stack = Stack.of(self.measured)
        plane = self.measured if stack is None else stack.projection
        return (
            plane
            if plane.noise_covariance is None
            else with_mixed_coils(plane, whitening_matrix(plane.noise_covariance))
        )

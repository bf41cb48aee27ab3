"""Retrospective undersampling and corrections: from a scan as it was read to the problem that a method solves."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace

import torch
from torch import Tensor

from mrirecon.core.findings import Finding, as_details
from mrirecon.core.method import Needs
from mrirecon.core.origin import Origin
from mrirecon.core.scan import Measurement, Sampled, Scan
from mrirecon.core.seeding import derive_seed
from mrirecon.core.settings import CorrectionSettings
from mrirecon.core.text import counted
from mrirecon.corrections import centre
from mrirecon.corrections.centre_frequency import demodulated, focusing_cycles, is_negated, negated
from mrirecon.corrections.coil_noise import estimate_coil_noise
from mrirecon.corrections.field_of_view import needed_width, widened
from mrirecon.corrections.gradient_delays import Delays, estimate_delays
from mrirecon.corrections.partial_fourier import MissingSide
from mrirecon.corrections.receiver_offset import estimate_offset
from mrirecon.corrections.spikes import despiked, find_spikes, without_spikes
from mrirecon.corrections.stacks import Stack
from mrirecon.data.formats.guards import sizes
from mrirecon.physics.coils.maps import with_mixed_coils
from mrirecon.physics.coils.prewhitening import whitening_matrix
from mrirecon.physics.preparation import Prepared, checked
from mrirecon.sampling.base import Sampling

Change = Callable[[Measurement], Measurement]
_ONE_COIL = 0.8  # of a mixture's energy


@dataclass(frozen=True)
class Problem:
    """A reconstruction problem: corrected samples, beside the reference if there is one.

    Attributes:
        acceleration, grid: those of the samples as they were taken.
        missing_side: what partial Fourier left out, to be recovered from the method's result.
        least_brightness: for a plane, that of its volume, so that faint planes are not blown up.
        seconds: what the corrections took.
        shared: for a frame, the calibration of its series.
    """

    sampled: Sampled
    acceleration: float
    grid: tuple[int, ...]
    missing_side: MissingSide | None = None
    least_brightness: float = 0
    seconds: float = 0
    shared: Prepared | None = None

    @property
    def details(self) -> dict[str, float | str]:
        return as_details(self.sampled.measured.origin.findings)

    def without_samples(self) -> Problem:
        measured = self.sampled.measured
        blank = replace(measured, kspace=measured.kspace.new_zeros(()).expand_as(measured.kspace), calibration=None)
        return replace(self, sampled=Sampled(replace(blank, maps=None), self.sampled.reference))

    @property
    def trajectory(self) -> Tensor | None:
        """The corrected trajectory, in cycles per field of view of `grid`, which a correction may have widened."""
        measured = self.sampled.measured
        if measured.trajectory is None:
            return None
        return measured.trajectory * (torch.tensor(self.grid) / torch.tensor(measured.shape)).to(measured.trajectory)


@dataclass(frozen=True)
class Corrector:
    """The undersampling and correction stage. Each correction is estimated from the samples that the method gets.

    Attributes:
        seed: draws the pattern. With a scan's key it also draws a simulated scan's noise, unless `noise_seed` does.
        in_series: whether frames belong together, so that their pattern changes unless `sampling.per_frame` is false.
    """

    settings: CorrectionSettings
    sampling: Sampling
    needs: Needs = field(default_factory=Needs)
    seed: int = 0
    noise_seed: int | None = None
    in_series: bool = False

    def __call__(self, scan: Scan, shared: Corrections | None = None) -> Problem:
        """A frame takes the `shared` corrections of its series, and has only its spikes to itself."""
        sampled = self.sample(scan)
        measured, wants, start = sampled.measured, self.settings.wants, time.perf_counter()
        if self.settings.noise is False:
            measured = replace(measured, noise_covariance=None)
        problem = Problem(replace(sampled, measured=measured), measured.acceleration, measured.shape)
        if shared is None and not any(wants(item.name) for item in fields(self.settings) if item.name != "auto"):
            return problem
        work, origin = Corrections(checked(measured).to("cpu")), measured.origin
        if shared is None and not work.measured.kspace.any():
            return problem
        # A plane's spikes show only in the k-space of its volume.
        spikes = wants("spikes") and not is_simulated(measured) and not origin.is_plane
        if shared is None:
            self._estimate(work, spikes)
        else:
            work.adopt(shared)
            if spikes and work.measured.kspace.any():
                work.spikes(self.needs.equispaced)
        if sampled.reference is not None:  # it is made again, in the corrected geometry
            if spikes and (found := find_spikes(scan.acquired)).any():
                work.geometry.insert(0, lambda full: without_spikes(full, found, whole_lines=True))
            sampled = self.sample(work.alike(scan)) if work.geometry else sampled
        missing_side = work.missing_side() if self.completes(measured.origin) else None
        measured = with_findings(work.measured, work.findings) if work.findings else measured
        sampled = replace(sampled, measured=measured)
        return replace(problem, sampled=sampled, missing_side=missing_side, seconds=time.perf_counter() - start)

    def despiked(self, scan: Scan) -> Measurement:
        """A frame as it goes into the calibration of its series."""
        work = Corrections(checked(self.sample(scan).measured).to("cpu"))
        if self.settings.wants("spikes") and not is_simulated(work.measured) and work.measured.kspace.any():
            work.spikes(whole_lines=False)
        return replace(work.measured, noise_covariance=None) if self.settings.noise is False else work.measured

    def of_series(self, merged: Measurement, frame: Measurement) -> Corrections:
        """The corrections of a series. Averaging Cartesian lines evens their noise out, so one `frame` shows that."""
        self._estimate(work := Corrections(merged), spikes=False, noisy=None if merged.mask is None else frame)
        return work

    def _estimate(self, work: Corrections, spikes: bool, noisy: Measurement | None = None) -> None:
        measured, wants = work.measured, self.settings.wants
        if wants("centre") and measured.mask is not None:
            work.centre(peak=not measured.origin.is_plane)  # which shows only in the k-space of its volume
        if spikes:
            work.spikes(self.needs.equispaced)
        if wants("offset") and not is_simulated(measured):
            work.offset()
        if wants("noise") and measured.noise_covariance is None:
            work.noise(noisy or work.measured)
        if measured.trajectory is not None and not is_simulated(measured):
            if wants("off_resonance") and measured.field_map is not None:
                work.field_map_sign()
            off_resonance = wants("off_resonance") and measured.field_map is None
            if (delays := wants("delays") and not measured.exact_trajectory) or off_resonance:
                work.timing(delays, off_resonance)
            if wants("field_of_view") and measured.maps is None:
                work.field_of_view()

    def sample(self, scan: Scan) -> Sampled:
        """Undersample. Readouts simulated through a Cartesian scan would all feel its spikes, so those go first."""
        origin, noise_seed = scan.acquired.origin, self.noise_seed
        seed = self.seed if self.sampling.seed is None else self.sampling.seed
        if noise_seed is None:
            noise_seed = derive_seed(seed, *(origin.key or [float(scan.acquired.kspace.abs().max())]))
        changes = self.in_series if self.sampling.per_frame is None else self.sampling.per_frame
        frame = origin.frame if changes else 0 if self.in_series and origin.frame is not None else None
        scan = replace(scan, acquired=scan.acquired.noted(frame=frame)) if frame != origin.frame else scan
        seed = derive_seed(seed, "frame", frame) if frame else seed
        sampled = self.sampling.apply(scan, seed, noise_seed)
        if scan.acquired.mask is not None and sampled.measured.mask is None:
            cleaned_scan = self.before_transform(scan)
            if cleaned_scan is not scan:
                origin, sampled = cleaned_scan.acquired.origin, self.sampling.apply(cleaned_scan, seed, noise_seed)
        if sampled.reference is not None:
            origin = replace(origin, undersampled_from="non_cartesian" if scan.acquired.mask is None else "cartesian")
        return replace(sampled, measured=replace(sampled.measured, origin=origin))

    def before_transform(self, scan: Scan, in_place: bool = False) -> Scan:
        """A Cartesian scan without its RF spikes, which a Fourier transform would spread."""
        work = Corrections(scan.acquired)
        if self.settings.wants("spikes"):
            work.spikes(whole_lines=True, in_place=in_place)
        return replace(scan, acquired=with_findings(work.measured, work.findings)) if work.findings else scan

    def completes(self, origin: Origin) -> bool:
        """Whether partial Fourier is made up for. A reference lacks that side too, so then it is not."""
        return self.settings.wants("partial_fourier") and self.needs.fills_kspace and origin.undersampled_from is None


def is_simulated(measured: Measurement) -> bool:
    """Whether these readouts were computed from a Cartesian scan, and so have no faults of their own."""
    return measured.mask is None and measured.origin.undersampled_from == "cartesian"


def with_findings(measured: Measurement, findings: Iterable[Finding]) -> Measurement:
    return measured.noted(findings=(*measured.origin.findings, *findings))


@dataclass
class Corrections:
    """A scan's corrections so far. `geometry` holds the changes that the full scan behind a reference needs too."""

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
            calibration, more = despiked(self.measured.calibration)
            self.measured, count = replace(self.measured, calibration=calibration), count + more
        if count:
            text = f"Left out {counted(count, 'sample')} with an RF spike."
            self.findings.append(Finding("spikes", text, {"spikes": count}))

    def adopt(self, shared: Corrections) -> None:
        """Take over those of a series. Its extent is one, as a frame's own gaps at the edge are no padding."""
        for change in shared.geometry:
            self._change(change)
        whole = shared.measured
        self.measured = replace(self.measured, noise_covariance=whole.noise_covariance, extent=whole.extent)
        self.findings += shared.findings

    def noise(self, shown_by: Measurement) -> None:
        if found := estimate_coil_noise(shown_by):
            self.measured = replace(self.measured, noise_covariance=found.covariance)
            which = f"Coil {found.coil}" if found.share > _ONE_COIL else "A mixture of the coils"
            text = f"{which} has {found.excess**0.5:.1f} times the usual noise, so the coils are whitened."
            self.findings.append(Finding("noise", text, {"noise_excess": found.excess**0.5}))

    def offset(self) -> None:
        if found := estimate_offset(self.measured):
            self._change(found)
            text = f"Removed a constant offset of the receivers, {found.size:.2g} times as large as an outer sample."
            self.findings.append(Finding("offset", text, {"receiver_offset": found.size}))

    def field_map_sign(self) -> None:
        if is_negated(self.measured):
            self._change(negated)
            text = "Its field map gives a clearly sharper image with the opposite sign, so it was negated."
            self.findings.append(Finding("off_resonance", text))

    def timing(self, delays: bool, off_resonance: bool) -> None:
        """Gradient delays and off-resonance, which spokes show in one fit."""
        found = estimate_delays(plane := self._in_plane(), off_resonance)
        if cycles := found.cycles if found else off_resonance and focusing_cycles(plane):
            self._change(lambda measured: demodulated(measured, cycles))
            text = f"Corrected an off-resonance of {cycles:.2f} cycles over a readout: its centre frequency was wrong."
            self.findings.append(Finding("off_resonance", text, {"off_resonance_cycles": cycles}))
        if found and delays:
            self._delays(found)

    def _delays(self, found: Delays) -> None:
        if found.beyond_reach:
            text = "Its echoes lie too far from the trajectory's centre for a gradient delay, and were left there."
            self.findings.append(Finding("delays", f"{text} Check the trajectory, or state dataset.delay."))
        elif found.evident:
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
            factor = self.measured.shape[-1] / plane.shape[-1]
            self.findings.append(Finding("field_of_view", text, {"grid_factor": factor}))

    def missing_side(self) -> MissingSide | None:
        if found := MissingSide.of(self.measured.extent):
            self.findings.append(found.finding)
        return found

    def _change(self, change: Change) -> None:
        self.geometry.append(change)
        self.measured = change(self.measured)

    def _in_plane(self) -> Measurement:
        stack = Stack.of(self.measured)
        plane = self.measured if stack is None else stack.projection
        covariance = plane.noise_covariance
        return plane if covariance is None else with_mixed_coils(plane, whitening_matrix(covariance))

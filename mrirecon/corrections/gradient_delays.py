"""Gradient delay correction of radial trajectories, from the disagreement of spokes where they cross.

A matrix D of delays, in samples, puts each sample at its nominal position less D times the step from one sample to the
next (Peters et al., 2003). Eddy currents also give a spoke a phase that follows its direction (Moussavi et al., 2014),
and off-resonance one that grows along it. Either would be taken for a delay. All are fitted by Gauss-Newton steps until
one object explains the central samples.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mrirecon.core.readouts import sample_clock
from mrirecon.core.scan import Measurement
from mrirecon.corrections.central_fit import CentralFit, as_columns
from mrirecon.corrections.centre_frequency import LEAST_CYCLES
from mrirecon.corrections.projections import Projections, spread_out

# Chosen by trial.
_MOST_POINTS = {2: 320, 3: 720}
_LEAST_ALONG, _MOST_ALONG = 8, 20  # samples of each spoke
_LEAST_SPOKES = 4
_LOST_ENERGY, _MARGIN = 1e-4, 1.1  # of the box around the object
_MOST_DELAY, _WITHIN_REACH = 8, 0.3  # samples
_STEPS, _SETTLED, _LONGEST_STEP = 12, 0.005, 1.0
_LEAST_DELAY = 0.04  # samples, or radians
_MOST_CHANGE = 0.4  # the share of the off-resonance by which it may change once drift is allowed for
_LEAST_SIGNIFICANCE = 5  # standard errors
_EXPECTED_PHASE, _EXPECTED_CYCLES = 0.5, 5  # radians, and cycles over a readout
_EXPECTED_TWIST = 0.3  # samples. Delays of the physical axes give a symmetric matrix


@dataclass(frozen=True)
class Delays:
    """Gradient delays and eddy-current phases, which correct the measurement that they are called with.

    Attributes:
        matrix: `(axis, axis)` in samples.
        phases: that of a spoke along each axis, in radians.
        evident: whether any of these is large enough to matter, and well beyond its standard error.
        beyond_reach: whether the echoes lie too far out for the estimate to be trusted.
        cycles: the off-resonance over a readout that was found beside them, or 0. It is not applied here.
    """

    matrix: Tensor
    phases: Tensor
    evident: bool = True
    beyond_reach: bool = False
    cycles: float = 0

    def __call__(self, measured: Measurement) -> Measurement:
        """The planes of a stack have a 2D matrix."""
        assert measured.trajectory is not None
        points, axes = measured.trajectory.clone(), len(self.matrix)
        pixels = points.new_tensor(measured.shape[-axes:])
        steps = torch.gradient(points[..., -axes:], dim=1)[0] / pixels
        points[..., -axes:] -= steps @ self.matrix.to(points).T * pixels
        phases = _directions(steps.mean(1)) @ self.phases.to(points)
        return replace(measured, kspace=measured.kspace * torch.exp(-1j * phases)[:, None], trajectory=points)


def _directions(steps: Tensor) -> Tensor:
    return torch.nn.functional.normalize(steps, dim=-1)


def estimate_delays(measured: Measurement, off_resonance: bool = False) -> Delays | None:
    """Estimate the gradient delays, and if asked the off-resonance. None without enough spokes through the centre."""
    projections = Projections.of(measured)
    if projections is None or not projections.has_echo or measured.kspace.shape[1] < _LEAST_SPOKES:
        return None
    assert measured.trajectory is not None
    axes = len(measured.shape)
    chosen = spread_out(measured.kspace.shape[1], _MOST_POINTS[axes] // _LEAST_ALONG)
    kspace, points = measured.kspace[:, chosen].to(torch.complex128), measured.trajectory[chosen].double()
    kspace, pixels = kspace / kspace.abs().max(), points.new_tensor(measured.shape)
    steps = (points[:, -1] - points[:, 0]) / (points.shape[1] - 1)
    echoes = points[torch.arange(len(points)), kspace.abs().square().sum(0).argmax(1)]
    if (echoes.norm(dim=-1) / steps.norm(dim=-1)).quantile(0.75) > _MOST_DELAY + 0.25:
        return Delays(torch.zeros(axes, axes), torch.zeros(axes), evident=False, beyond_reach=True)
    moves = -torch.einsum("ia,sj->ijsa", pixels.diag(), steps / pixels).flatten(0, 1)
    width = min(_MARGIN * projections.width_holding(_LOST_ENERGY) + 1 / min(measured.shape), projections.widest)
    along = min(_MOST_POINTS[axes] // len(chosen), _MOST_ALONG, points.shape[1])

    clock = 2 * torch.pi * sample_clock(points).double() / points.shape[1]

    def around(start: Tensor) -> _DelayFit:
        nearest = (points + torch.tensordot(start[:-axes], moves, 1)[:, None]).norm(dim=-1).argsort(1)[:, :along]
        return _DelayFit(
            points=points.gather(1, nearest[..., None].expand(-1, -1, axes)).flatten(0, 1),
            samples=kspace.gather(2, nearest.expand(len(kspace), -1, -1)).flatten(1),
            moves=moves.repeat_interleave(along, 1),
            directions=_directions(steps / pixels).T.repeat_interleave(along, 1),
            width=width,
            clock=clock.gather(1, nearest).flatten(),
            order=(chosen.double() / measured.kspace.shape[1] - 0.5).repeat_interleave(along),
        )

    # A large delay is found only from the echoes, but an object's own phase can mislead those.
    late = torch.cat([_from_echoes(kspace, points, steps, pixels).flatten(), pixels.new_zeros(axes)])
    starts = [0 * late, late] if late.abs().max() > _WITHIN_REACH else [0 * late]
    centres = [around(start) for start in starts]
    fits = [centre.refined(start) for centre, start in zip(centres, starts, strict=True)]
    found, evident = fits[0]
    if any(evident for _, evident in fits):
        usable = [(0 * late, False), *(fit for fit in fits if fit[0].abs().max() < _MOST_DELAY)]
        found, evident = min(usable, key=lambda fit: sum(centre.fit(fit[0]).cost for centre in centres))
    cycles = 0.0
    if off_resonance and (shifted := around(found).off_resonant(found)):
        found, evident, cycles = shifted
    return Delays(found[:-axes].view(axes, axes).float(), found[-axes:].float(), evident, cycles=cycles)


def _from_echoes(kspace: Tensor, points: Tensor, steps: Tensor, pixels: Tensor) -> Tensor:
    """A first estimate. Along a direction n the echo is late by n·Dn, and by a term for the object's phase."""
    offsets = (points * steps[:, None]).sum(-1) / steps.square().sum(-1, keepdim=True)
    weights = kspace.abs().square().sum(0).double().square() * (offsets.abs() <= _MOST_DELAY)
    late = (weights * offsets).sum(1) / weights.sum(1).clamp_min(1e-300)
    ahead, behind = steps * pixels / steps.square().sum(-1, keepdim=True), steps / pixels
    design = torch.cat([(ahead[:, :, None] * behind[:, None]).flatten(1), steps / steps.norm(dim=-1, keepdim=True)], 1)
    normal = design.T @ design + 1e-3 * len(design) * torch.eye(design.shape[1])
    return torch.linalg.solve(normal, design.T @ late)[: len(pixels) ** 2].view(len(pixels), -1)


@dataclass(frozen=True)
class _DelayFit:
    """The Gauss-Newton fit of delays to the central samples. The unknowns are the entries of D, then the phases.

    Attributes:
        moves: `(entry, sample, axis)`, how far a sample moves for each entry of D.
        directions: `(axis, sample)`, of its spoke.
        width: of a box that holds the object, in fields of view.
        clock: `(sample,)`, its phase for each cycle of off-resonance over a readout.
        order: `(sample,)`, when its spoke was taken, from -0.5 to 0.5.
    """

    points: Tensor
    samples: Tensor
    moves: Tensor
    directions: Tensor
    width: float
    clock: Tensor
    order: Tensor

    def fit(self, unknowns: Tensor) -> CentralFit:
        points = self.points + torch.tensordot(unknowns[: len(self.moves)], self.moves, 1)
        return CentralFit.of(points, as_columns(self._turned(unknowns)), self.width)

    def refined(self, found: Tensor) -> tuple[Tensor, bool]:
        """The unknowns, and whether they are evident."""
        found, errors = self._stepped(found, _STEPS)
        return found, bool((found.abs() > (_LEAST_SIGNIFICANCE * errors).clamp_min(_LEAST_DELAY)).any())

    def off_resonant(self, found: Tensor) -> tuple[Tensor, bool, float] | None:
        """As `refined`, with the cycles of off-resonance, if those are evident. One step tells whether they may be."""
        found = torch.cat([found, found.new_zeros(1)])
        for steps in (1, _STEPS):
            found, errors = self._stepped(found, steps)
            if not found[-1].abs() > max(LEAST_CYCLES, _LEAST_SIGNIFICANCE * float(errors[-1])):
                return None
        other, doubt = (values[-1] for values in self._stepped(found, 1, unsteady=True))
        if not max(_LEAST_SIGNIFICANCE * doubt, abs(other - found[-1]) / _MOST_CHANGE) < found[-1].abs():
            return None
        evident = found.abs() > (_LEAST_SIGNIFICANCE * errors).clamp_min(_LEAST_DELAY)
        return found[:-1], bool(evident[:-1].any()), float(found[-1])

    def _stepped(self, found: Tensor, steps: int, unsteady: bool = False) -> tuple[Tensor, Tensor]:
        """The unknowns and their standard errors. If `unsteady`, from what no drift or motion could explain."""
        axes = len(self.directions)
        basis = torch.eye(axes**2, dtype=torch.float64).view(-1, axes, axes)
        of_delays = ((basis - basis.mT) / 2 / _EXPECTED_TWIST**2 + basis / _MOST_DELAY**2).flatten(1)
        of_phases = torch.tensor([*[_EXPECTED_PHASE] * axes, _EXPECTED_CYCLES])[: len(found) - axes**2]
        prior = torch.block_diag(of_delays, torch.diag(1 / of_phases**2))
        for _ in range(steps):
            fit = self.fit(found)
            by_delays = torch.einsum("psa,asc->psc", self.moves, fit.slopes())
            by_phases = as_columns(1j * self._phases(found)[:, None] * self._turned(found))
            residual = fit.whitened(fit.values).flatten()
            slopes = fit.whitened(torch.cat([by_delays, by_phases])).flatten(1)
            if unsteady:
                others = torch.linalg.qr(fit.whitened(as_columns(self._drifts(found))).flatten(1).T).Q
                residual, slopes = (item - item @ others @ others.T for item in (residual, slopes))
            variance = residual.square().mean()
            covariance = torch.linalg.inv(slopes @ slopes.T / variance + prior)
            change = covariance @ (slopes @ residual / variance - prior @ found)
            found = found + change / max(float(change.abs().max()) / _LONGEST_STEP, 1)
            if not change.abs().max() >= _SETTLED:
                break
        return found, covariance.diag().sqrt()

    def _drifts(self, unknowns: Tensor) -> Tensor:
        """How the samples change with each spoke's gain and phase, and with a steady movement along each axis.

        Where spokes follow one another over half a turn, these look like off-resonance.
        """
        spokes = (self.order.unique()[:, None] == self.order).double()
        gains = (spokes - spokes.mean(0))[1:]  # one gain for all would explain everything
        return torch.cat([gains, 1j * gains, 1j * self.points.T * self.order])[:, None] * self._turned(unknowns)

    def _phases(self, unknowns: Tensor) -> Tensor:
        """Each sample's phase for each of the unknowns that follow the delays. The last may be the off-resonance."""
        return torch.cat([self.directions, self.clock[None]])[: len(unknowns) - len(self.moves)]

    def _turned(self, unknowns: Tensor) -> Tensor:
        return self.samples * torch.exp(-1j * (unknowns[len(self.moves) :] @ self._phases(unknowns)))

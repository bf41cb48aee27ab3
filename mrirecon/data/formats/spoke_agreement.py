"""Agreement of spokes, by low-resolution gridding: which of two readings shows the object that others show."""

from dataclasses import replace

import torch
from torch import Tensor

from mrirecon.core.scan import Measurement
from mrirecon.data.formats.options import ReadOptions
from mrirecon.data.formats.trajectory import Trajectory, from_angles
from mrirecon.physics.operators import DataTerm

# Chosen by trial.
_COARSE = 8  # cycles per field of view
_LEAST_MISMATCH = 0.005
CLEARLY = 3  # times better


def agreement_gain(other: Measurement, usual: Measurement, known: Measurement, same_phase: bool) -> float:
    """How many times better `other` agrees with `known` than `usual` does. It is 0 where that agrees well enough."""
    if not all(item.kspace.any() for item in (other, usual, known)):
        return 0
    images = [_coarse_images(item) for item in (known, usual, other)]
    images = images if same_phase else [image.abs() + 0j for image in images]
    usual_error, other_error = (1 - float(torch.vdot(images[0], image).abs()) for image in images[1:])
    return usual_error / max(other_error, 1e-9) * (usual_error > _LEAST_MISMATCH)


def _coarse_images(measured: Measurement) -> Tensor:
    """Flat, with a norm of 1, and too blurred to have streaks."""
    assert measured.trajectory is not None
    window = torch.exp(-(measured.trajectory / _COARSE).square().sum(-1))
    kspace = window * measured.kspace / measured.kspace.abs().max()
    images = DataTerm(replace(measured, kspace=kspace)).zero_filled_coils.flatten()
    return images / images.norm()


def with_continued_angles(trajectory: Trajectory, options: ReadOptions, frames: int, centre: int | None) -> Trajectory:
    """The angles of `options` for several frames, each going on where the last one ended."""
    spokes, samples = trajectory.counts
    points = from_angles(options, frames * spokes, samples, centre).points.reshape(frames, spokes, samples, 2)
    note = "The angles run on from one frame to the next, since only so do the frames show one object."
    return replace(trajectory, points=points, notes=(*trajectory.notes, note))

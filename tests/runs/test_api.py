import dataclasses

import numpy as np
import pytest
import torch
from helpers import demo_scan, relative_error

import mrirecon


@pytest.fixture
def sampled():
    return mrirecon.undersample(demo_scan([32, 32]), "golden", R=np.int64(2))


def test_numpy_arrays_and_numbers_are_taken(sampled):
    kspace, trajectory = sampled.measured.kspace.cdouble().numpy(), sampled.measured.trajectory.double().numpy()
    found = mrirecon.reconstruct(
        mrirecon.Measurement(kspace, [32, 32], trajectory=trajectory), "sense", weight=np.float64(0.01)
    )
    expected = mrirecon.reconstruct(sampled.measured, "sense", weight=0.01).magnitude
    assert relative_error(found.magnitude, expected) < 1e-6
    assert mrirecon.score(expected.numpy(), sampled.reference.numpy()) == mrirecon.score(expected, sampled.reference)


@pytest.mark.parametrize("factor", [1 / 32, 2 * np.pi / 32, 2, np.nan])
def test_a_trajectory_in_other_units_is_refused(sampled, factor):
    measured = dataclasses.replace(sampled.measured, trajectory=sampled.measured.trajectory * factor)
    with pytest.raises(mrirecon.DataError, match="cycles per field of view"):
        mrirecon.reconstruct(measured, "cs_tv")


def test_a_fit_works_in_inference_mode(sampled):
    with torch.inference_mode():
        result = mrirecon.reconstruct(sampled.measured, "nerf_radial", steps=2)
    assert result.field.render(64).shape == (64, 64)


def test_mistakes_are_named(sampled):
    with pytest.raises(mrirecon.DataError, match=r"sampled\.measured"):
        mrirecon.reconstruct(sampled, "sense")
    with pytest.raises(mrirecon.DataError, match="no reference"):
        mrirecon.score(sampled.reference, None)
    with pytest.raises(mrirecon.DataError, match="needs one of shape"):
        dataclasses.replace(sampled.measured, trajectory=sampled.measured.trajectory[1:])
    with pytest.raises(mrirecon.ConfigError, match=r"method\.steps"):
        mrirecon.reconstruct(sampled.measured, "nerf_radial", stpes=3)

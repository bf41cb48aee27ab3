import dataclasses
import math

import numpy as np
import pytest
import torch
from helpers import demo_scan, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree

import mrirecon
from mrirecon.core.scan import Measurement, Scan
from mrirecon.physics.coils.calibration import calibration_region, region_shape
from mrirecon.sampling.cartesian import FastMriLines
from mrirecon.sampling.radial import Radial
from mrirecon.sampling.spoke_subsets import spoke_angles


def full_scan(shape):
    return Scan(Measurement(torch.ones(1, *shape) + 0j, shape, torch.ones(shape, dtype=torch.bool)))


def mask_of(shape, sampling, **settings):
    return mrirecon.undersample(full_scan(shape), sampling, **settings).measured.mask


def degrees(sampling, **settings):
    trajectory = mrirecon.undersample(demo_scan([32, 32]), sampling, spokes=10, **settings).measured.trajectory
    return np.degrees(spoke_angles(trajectory).numpy())


@pytest.mark.parametrize(("rate", "spokes"), [(1, 502), (8, 62), (10, 50), (12, 41)])
def test_the_papers_spoke_counts(rate, spokes):
    trajectory = Radial(R=rate).trajectory((320, 320))
    assert trajectory.shape == (spokes, 452, 2)
    assert not trajectory[:, 226].any()
    assert float(trajectory.norm(dim=-1).max()) == pytest.approx(160)


def test_the_five_schemes():
    assert degrees("golden") == pytest.approx(np.arange(10) * 111.246118 % 180, abs=1e-3)
    assert degrees("uniform") == pytest.approx(np.arange(10) * 18, abs=1e-3)
    assert degrees("limited") == pytest.approx(np.arange(10) * 9, abs=1e-3)
    assert (degrees("stratified") // 18).tolist() == list(range(10))
    assert degrees("random", seed=1).tolist() == degrees("random", seed=1).tolist() != degrees("random").tolist()


@pytest.mark.parametrize("sampling", ["golden", "uniform", "random", "stratified"])
def test_angle_range(sampling):
    angles = degrees(sampling, angle_range=[45, 90])
    assert 44.999 < angles.min() < 60 and 75 < angles.max() < 90


@pytest.mark.parametrize("scheme", ["golden", "uniform", "stratified"])
def test_spokes_cover_the_whole_sphere(scheme):
    ends = Radial(scheme, R=4).trajectory((32, 32, 32))[:, 0]
    directions = torch.nn.functional.normalize(torch.cat([ends, -ends]), dim=1).numpy()
    probes = torch.nn.functional.normalize(torch.randn(2000, 3, generator=torch.Generator().manual_seed(0)), dim=1)
    assert len(ends) == int(math.pi / 2 * 32**2) // 4
    assert KDTree(directions).query(probes.numpy())[0].max() < 1.6 * math.sqrt(4 * math.pi / len(directions))


def test_stack_of_stars_has_the_same_star_in_every_plane():
    measured = mrirecon.undersample(full_scan((5, 24, 20)), "golden", R=4, geometry="stack").measured
    stars = measured.trajectory.unflatten(0, (5, -1))
    assert measured.shape == (5, 24, 24)
    assert stars[:, 0, 0, 0].tolist() == [-2, -1, 0, 1, 2]
    assert torch.equal(stars[0, ..., 1:], stars[4, ..., 1:])
    assert measured.acceleration == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("shape", [[40, 31], [33, 48]])
def test_non_square_images_are_padded_and_cropped_back(shape):
    sampled = mrirecon.undersample(demo_scan(shape), "uniform", R=1)
    result = mrirecon.reconstruct(sampled.measured, "sense", weight=0, noise_weight=0)
    assert sampled.measured.shape == (max(shape),) * 2
    assert relative_error(result.magnitude, sampled.reference) < 0.08


def test_equispaced_lines_and_the_achieved_rate():
    measured = mrirecon.undersample(full_scan((4, 32)), "equispaced", R=4, acs=6).measured
    assert measured.mask[0].nonzero().flatten().tolist() == [0, 4, 8, 12, 13, 14, 15, 16, 17, 18, 20, 24, 28]
    assert measured.acceleration == 32 / 13
    assert torch.equal(mask_of((4, 32), "equispaced", R=4, acs=6 / 32), measured.mask)
    assert mask_of((4, 320), "equispaced", R=6, acs=0, through="first")[0].nonzero()[:2].flatten().tolist() == [0, 6]


@pytest.mark.parametrize(
    ("spacing", "seed", "name", "expected"),
    [  # from the mask functions of the fastmri package 0.3.0, for 64 columns, R=4 and a centre of 0.08
        ("random", 7, "", [0, 7, 13, 19, 25, 30, 31, 32, 33, 34, 48, 55, 56, 62]),
        ("random", 0, "file1000000.h5", [4, 9, 10, 14, 23, 24, 28, 29, 30, 31, 32, 33, 34, 35, 41, 51, 60]),
        ("even", 7, "", [4, 9, 15, 20, 25, 30, 31, 32, 33, 34, 36, 42, 47, 52, 58]),
        ("even", 0, "file1000000.h5", [1, 6, 12, 17, 22, 28, 30, 31, 32, 33, 34, 39, 44, 49, 55, 60]),
    ],
)
def test_masks_are_fastmris(spacing, seed, name, expected):
    assert np.flatnonzero(FastMriLines(4, None, spacing, bool(name)).lines(64, seed, name)).tolist() == expected


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.integers(24, 60), st.integers(24, 60), st.floats(1, 10), st.sampled_from(["variable", "uniform"]))
def test_poisson_has_exactly_the_asked_rate_and_its_centre(height, width, rate, density):
    mask = mask_of((height, width), "poisson", R=rate, acs=6, density=density)
    assert int(mask.sum()) == round(height * width / rate)
    assert min(region_shape(calibration_region(mask))) >= 6


def test_poisson_points_keep_their_distance_and_crowd_the_centre():
    points = mask_of((96, 96), "poisson", R=12, acs=0, density="uniform").nonzero().numpy()
    assert KDTree(points).query(points, 2)[0][:, 1].min() >= 2
    variable = mask_of((96, 96), "poisson", R=6, acs=0).float()
    assert variable[32:64, 32:64].mean() > 2 * variable[:16].mean()


def test_poisson_in_3d_lies_across_the_readout():
    mask = mask_of((16, 10, 48), "poisson", R=3, acs=12)
    assert torch.equal(mask, mask[:, :1].expand_as(mask))
    assert int(mask[:, 0].sum()) == 256


@pytest.mark.parametrize("sampling", ["equispaced", "equispaced_fraction", "random_lines", "poisson"])
def test_nothing_unsampled_reaches_the_measurement(sampling):
    scan = demo_scan(96, coils=2, noise=0.01)
    measured = mrirecon.undersample(scan, sampling, R=4, acs=8).measured
    altered = dataclasses.replace(scan.acquired, kspace=torch.where(measured.mask, scan.acquired.kspace, 7))
    other = mrirecon.undersample(dataclasses.replace(scan, acquired=altered), sampling, R=4, acs=8).measured
    assert torch.equal(other.kspace, measured.kspace)
    assert not measured.kspace[:, ~measured.mask].any()
    assert measured.maps is None and measured.calibration is None


def test_an_undersampled_scan_is_no_reference():
    scan = Scan(mrirecon.undersample(demo_scan(), "equispaced", R=2, acs=8).measured)
    assert mrirecon.undersample(scan, "acquired").reference is None
    for sampling in ("equispaced", "golden"):
        with pytest.raises(mrirecon.ConfigError, match=r"already undersampled.*sampling=acquired"):
            mrirecon.undersample(scan, sampling)


@pytest.mark.parametrize(("acquired", "kept"), [("golden", slice(None, 25)), ("uniform", slice(None, None, 4))])
def test_a_radial_scan_is_thinned_evenly_and_scored_against_all_its_spokes(acquired, kept):
    full = mrirecon.undersample(demo_scan([64, 64]), acquired, R=1)
    thinned = mrirecon.undersample(Scan(full.measured), "acquired", R=4)
    assert torch.equal(thinned.measured.kspace, full.measured.kspace[:, kept])
    assert relative_error(thinned.reference, full.reference) < 0.05
    limited = mrirecon.undersample(Scan(full.measured), "limited", R=5).measured
    assert len(limited.trajectory) == 20 and spoke_angles(limited.trajectory).max() < math.pi / 2


@pytest.mark.parametrize("sampling", ["acquired", "equispaced", "poisson"])
def test_a_scan_is_not_scored_against_its_own_samples(sampling):
    assert mrirecon.undersample(demo_scan(), sampling, R=1).reference is None
    assert mrirecon.undersample(demo_scan(noise=0.01), sampling, R=1).reference is not None

"""The data term of a series, its regularisers and its time average, against plain linear algebra."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import exact_fourier_matrix, random_complex, relative_error
from movies import cine, line_masks, on_lines, on_spokes, with_coils
from scan_files import fft
from scipy.ndimage import shift
from scipy.optimize import minimize

import mrirecon
from mrirecon.physics.holdout import hold_out_series
from mrirecon.physics.series.low_rank import Blocks, TemporalBasis
from mrirecon.physics.series.merging import merged
from mrirecon.physics.series.motion import refined_flow, warped
from mrirecon.physics.series.noise import series_noise
from mrirecon.physics.series.regularisers import LowRankProximal, TemporalVariationProximal, low_rank_penalty
from mrirecon.physics.solvers import preconditioned_solution


def with_maps(series, second=False):
    maps = random_complex(2, series.coils, *series.shape[1:])
    return series.mapped(lambda frame: replace(frame, maps=maps[0], second_maps=maps[1] if second else None))


@pytest.mark.parametrize("second", [False, True])
@pytest.mark.parametrize("make", [on_lines, lambda movie: on_spokes(movie, [3, 7, 4])])
def test_the_data_term_is_the_sum_of_its_frames(make, second):
    series = with_maps(make(cine(20, 3)), second)
    images, data = random_complex(3, *[2] * second, 20, 20, seed=1), mrirecon.SeriesTerm(series)
    pairs = [(mrirecon.DataTerm(frame), image) for frame, image in zip(series, images, strict=True)]
    assert relative_error(data.gradient(images), torch.stack([term.gradient(x) for term, x in pairs])) < 1e-5
    assert float(data(images)) == pytest.approx(sum(float(term(x)) for term, x in pairs), rel=1e-4)
    assert float(data.residual(data.operator.expand(images)).norm()) ** 2 / 2 == pytest.approx(
        float(data(images)), 1e-3
    )


def test_each_frame_is_the_fourier_sum_along_its_own_spokes():
    series, images = with_maps(on_spokes(cine(20, 3), [3, 7, 4])), random_complex(3, 20, 20)
    for frame, image, found in zip(series, images, mrirecon.SeriesTerm(series).forward(images), strict=True):
        exact = (frame.maps * image).flatten(1).cdouble() @ exact_fourier_matrix(frame.trajectory, (20, 20)).T
        assert relative_error(found.flatten(1), exact) < 1e-3


def test_a_step_of_the_inverse_eigenvalue_is_safe():
    data = mrirecon.SeriesTerm(on_spokes(cine(20, 3), [3, 12, 4], coils=1))
    vector = random_complex(3, 20, 20)
    for _ in range(200):
        vector = data.operator.normal(vector / vector.norm())
    assert float(vector.norm()) <= data.largest_eigenvalue < 1.15 * float(vector.norm())


@pytest.mark.parametrize("step", range(4))
def test_blocks_tile_the_images_once_at_any_shift(step):
    images = random_complex(3, 2, 11, 14)
    blocks = Blocks.at(images.shape, 4, step)
    assert blocks.join(matrices := blocks.split(images)).equal(images)
    assert float(matrices.norm()) == pytest.approx(float(images.norm()))


def test_low_rank_shrinks_each_singular_value():
    images = random_complex(5, 4, 4)
    left, values, right = np.linalg.svd(images.flatten(1).numpy(), full_matrices=False)
    expected = left * np.maximum(values - 0.9 * 4, 0) @ right
    assert (values < 3.6).any() and relative_error(LowRankProximal(4)(images, 0.9).flatten(1), expected) < 1e-4


def test_the_low_rank_penalty_has_the_gradient_of_its_value():
    images, change = (random_complex(4, 9, 7, seed=seed, dtype=torch.complex128) for seed in (0, 1))
    low_rank_penalty(images.requires_grad_(), 3, 1, 0.1, 0.5).backward()
    ahead, behind = (low_rank_penalty(images.detach() + step * change, 3, 1, 0.1, 0.5) for step in (1e-5, -1e-5))
    assert float((images.grad.conj() * change).real.sum()) == pytest.approx(float(ahead - behind) / 2e-5, rel=1e-4)


def test_temporal_variation_reaches_scipys_minimum():
    curve, proximal = random_complex(6, 1, 1), TemporalVariationProximal()
    found = [proximal(curve, 0.4) for _ in range(60)][-1].flatten().numpy()

    def loss(values):
        return (np.abs(values - curve.flatten().numpy()) ** 2).sum() / 2 + 0.4 * np.abs(np.diff(values)).sum()

    best = minimize(lambda parts: loss(parts.view(complex)), np.zeros(12), method="Powell", tol=1e-10).fun
    assert loss(found) <= best + 1e-4 < loss(curve.flatten().numpy())


def test_the_preconditioned_solver_needs_no_inverse():
    normal, covariance = ((item := random_complex(6, 6, seed=n, dtype=torch.complex128)) @ item.mH for n in (0, 1))
    right = random_complex(6, seed=2, dtype=torch.complex128)
    found = preconditioned_solution(normal.matmul, right, covariance.matmul, 0.3, 12)
    assert relative_error(found, torch.linalg.solve(normal + 0.3 * covariance.inverse(), right)) < 1e-6


def test_optical_flow_finds_a_shift_and_no_motion_in_a_gain():
    image = cine(64, 1)[0]
    for other, expected in ((shift(image, (1.5, -0.8)), (1.5, -0.8)), (1.6 * image, (0, 0))):
        fixed, other, flow = torch.tensor(image)[None], torch.tensor(other)[None], torch.zeros(1, 2, 64, 64)
        for _ in range(8):
            flow = refined_flow(flow, fixed, warped(other, flow))
        assert flow[0, :, 16:48, 16:48].mean((1, 2)).tolist() == pytest.approx(expected, abs=0.2)


def test_the_time_average_undoes_a_jump_in_gain_and_phase():
    still = np.repeat(cine(32, 1), 8, 0)
    gains = np.array([1, 1, 1, 0.4j, 0.4j, 1, -1, 1])[:, None, None]
    whole = merged(on_lines(still * gains, line_masks(8, 32, rate=2)), 8, "frame")
    assert whole.mask.sum() > 0.9 * 32**2
    assert relative_error(whole.kspace, fft(with_coils(still))[0] * whole.mask.numpy()) < 0.02


def test_echoes_are_not_averaged_and_the_one_with_a_centre_calibrates():
    masks = line_masks(3, 32, centre=12)
    masks[0, :, 16] = False
    series = on_lines(cine(32, 3), masks, axis="echo")
    assert merged(series, 3, "echo").kspace.equal(series[1].kspace)


def test_spokes_that_repeat_count_once():
    frame = on_spokes(cine(32, 1), 5)[0]
    assert merged([frame] * 4, 4, "frame").kspace.shape == frame.kspace.shape


def test_one_coil_has_its_noise_told_from_texture_that_stays():
    texture = 0.1 * np.random.default_rng(0).normal(size=(1, 32, 32))
    series = on_lines(np.repeat(cine(32, 1) + texture, 8, 0), line_masks(8, 32, rate=2), coils=1)
    assert series_noise(series) == pytest.approx(0.002 * 2**0.5, rel=0.15)


@pytest.mark.parametrize("changing", [False, True])
def test_under_one_mask_no_frame_sees_what_another_holds_out(changing):
    masks = line_masks(4, 48, rate=1.5, changing=changing)
    split = hold_out_series(on_lines(cine(48, 4), masks))
    assert bool((split.frames[0].held.mask & split.kept[1].mask).any()) == changing


def test_a_basis_of_a_series_that_diverged_is_finite():
    assert TemporalBasis.of(torch.full((3, 4, 4), torch.nan + 0j), 4, 0).sizes.isfinite().all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda frames: mrirecon.Series([]), "one Measurement or more"),
        (lambda frames: mrirecon.Series([*frames, on_spokes(cine(20, 1))[0]]), "frame 2 differs"),
        (lambda frames: mrirecon.Series(frames, times=[3, 1]), "rising"),
        (lambda frames: mrirecon.Series(frames, axis="slice"), "frame or echo"),
    ],
)
def test_a_series_that_is_none_is_refused(make, message):
    with pytest.raises(mrirecon.DataError, match=message):
        make(on_lines(cine(20, 2)).frames)

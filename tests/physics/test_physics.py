import math

import numpy as np
import pytest
import pywt
import torch
from helpers import demo_scan, exact_fourier_matrix, random_complex, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage.restoration import denoise_tv_chambolle

import mrirecon
from mrirecon.core.scan import Measurement
from mrirecon.physics import nufft as nufft_module
from mrirecon.physics.fourier import crop_like_fastmri, fft, ifft, pad_like_fastmri, resize
from mrirecon.physics.interpolation import grid_coordinates
from mrirecon.physics.noise import noise_level
from mrirecon.physics.nufft import Nufft
from mrirecon.physics.operators import DataTerm, NonCartesianFourier, inner
from mrirecon.physics.regularisers import TotalVariationProximal, Wavelets, to_parts, total_variation
from mrirecon.physics.solvers import conjugate_gradient, fista, iterate

SHAPES = [(16, 16), (17, 22), (15, 9), (6, 9, 7)]
quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)
shapes = st.lists(st.integers(4, 11), min_size=2, max_size=3).map(tuple)


def random_trajectory(shape, seed=0, dtype=torch.float32):
    unit = torch.rand(6, 30, len(shape), dtype=dtype, generator=torch.Generator().manual_seed(seed))
    return (unit - 0.5) * torch.tensor(shape)


def random_measurement(shape, radial, seed=0, dtype=torch.complex64):
    maps = random_complex(3, *shape, seed=seed, dtype=dtype) / 3
    if radial:
        trajectory = random_trajectory(shape, seed, dtype.to_real())
        return Measurement(random_complex(3, 6, 30, dtype=dtype), shape, trajectory=trajectory, maps=maps)
    mask = random_complex(*shape, seed=seed + 1).real > 0
    return Measurement(random_complex(3, *shape, dtype=dtype) * mask, shape, mask=mask, maps=maps)


@pytest.mark.parametrize("shape", SHAPES)
def test_fft_is_the_exact_sum_on_the_grid(shape):
    image, axes = random_complex(*shape), range(-len(shape), 0)
    grid = grid_coordinates(shape) * torch.tensor(shape) / 2
    exact = (exact_fourier_matrix(grid, shape) @ image.flatten().cdouble()).reshape(shape)
    assert relative_error(fft(image, tuple(axes)), exact) < 1e-6
    assert relative_error(ifft(exact, tuple(axes)), image) < 1e-6
    assert relative_error(Nufft(grid.float(), shape).forward(image), exact) < 3e-4


@pytest.mark.parametrize("shape", SHAPES)
def test_nufft_matches_the_exact_sum(shape):
    trajectory, image = random_trajectory(shape), random_complex(2, *shape)
    exact = image.flatten(1).cdouble() @ exact_fourier_matrix(trajectory, shape).T
    assert relative_error(Nufft(trajectory, shape).forward(image).flatten(1), exact) < 2e-4


def test_nufft_matches_sigpy():
    import sigpy

    trajectory, image = random_trajectory((17, 22)), random_complex(17, 22)
    theirs = sigpy.nufft(image.numpy(), trajectory.numpy(), oversamp=2, width=6)
    assert relative_error(Nufft(trajectory, (17, 22)).forward(image), theirs) < 3e-4


@pytest.mark.parametrize("limit", ["_MOST_CACHED_TAPS", "_MOST_SORTED_TAPS"])
def test_nufft_of_many_taps_is_the_same(monkeypatch, limit):
    trajectory, image = random_trajectory((12, 10)), random_complex(12, 10)
    whole = Nufft(trajectory, (12, 10))
    monkeypatch.setattr(nufft_module, "_TAPS_PER_CHUNK", 1000)
    monkeypatch.setattr(nufft_module, limit, 0)
    chunked = Nufft(trajectory, (12, 10))
    assert relative_error(chunked.adjoint(chunked.forward(image)), whole.adjoint(whole.forward(image))) < 1e-6


def test_a_volume_is_convolved_in_slabs_and_planned_once(monkeypatch):
    monkeypatch.setattr("mrirecon.physics.operators._SLAB_VALUES", 1000)
    shape, image = (7, 10, 9), random_complex(2, 7, 10, 9)
    measured = mrirecon.Measurement(
        Nufft(points := random_trajectory(shape), shape).forward(image), shape, trajectory=points
    )
    data, exact = DataTerm(measured), exact_fourier_matrix(points, shape)
    wanted = (image.flatten(1).cdouble() @ exact.T * data.fourier.weights.flatten()) @ exact.conj()
    assert relative_error(data.fourier.normal(image).flatten(1), wanted) < 1e-3
    DataTerm(measured, density_weighted=False)
    assert DataTerm(measured).fourier is data.fourier


@pytest.mark.parametrize("shape", [(16, 24), (8, 8, 12)])
def test_shrinking_is_the_mean_over_all_shifts_of_pywavelets(shape):
    image, axes, total = random_complex(*shape).numpy(), tuple(range(len(shape))), 0
    for shift in np.ndindex(*[4] * len(shape)):
        coarse, *details = pywt.wavedecn(np.roll(image, shift, axes), "haar", "periodization", 2)
        details = [{key: pywt.threshold(band, 0.7) for key, band in level.items()} for level in details]
        total = total + np.roll(pywt.waverecn([coarse, *details], "haar", "periodization"), [-n for n in shift], axes)
    assert relative_error(Wavelets("haar", 2).shrink(torch.tensor(image), 0.7), total / 4 ** len(shape)) < 1e-5


def test_simulated_spokes_are_more_exact_than_the_reconstructions_model():
    scan = demo_scan([32, 32])
    measured = mrirecon.undersample(scan, "golden", R=4).measured
    image = ifft(scan.acquired.kspace)[0]
    exact = exact_fourier_matrix(measured.trajectory, (32, 32)) @ image.flatten().cdouble()
    modelled = Nufft(measured.trajectory, (32, 32)).forward(image)
    assert relative_error(measured.kspace.flatten(), exact) < relative_error(modelled.flatten(), exact) / 20


@quick
@given(shapes, st.booleans(), st.integers(0, 99))
def test_adjoint_is_the_true_adjoint(shape, radial, seed):
    measured = random_measurement(shape, radial, seed)
    operator, image = DataTerm(measured).operator, random_complex(*shape, seed=seed + 2)
    left = torch.vdot(operator.forward(image).flatten(), measured.kspace.flatten())
    right = torch.vdot(image.flatten(), operator.adjoint(measured.kspace).flatten())
    assert abs(left - right) < 1e-5 * image.norm() * measured.kspace.norm()


@quick
@given(shapes, st.booleans(), st.integers(0, 99))
def test_normal_operator_value_and_residual_agree_with_forward(shape, radial, seed):
    measured = random_measurement(shape, radial, seed)
    data, image = DataTerm(measured), random_complex(*shape, seed=seed + 2)
    weights = 1 if data.fourier.weights is None else data.fourier.weights
    forward = data.operator.forward(image)
    assert relative_error(data.operator.normal(image), data.operator.adjoint(weights * forward)) < 1e-3
    expected = float((weights * (forward - measured.kspace).abs() ** 2).sum() / 2)
    coil_images = data.operator.expand(image)
    assert float(data(image)) == pytest.approx(expected, rel=1e-3)
    assert float(data.of_coil_images(coil_images)) == pytest.approx(expected, rel=1e-3)
    assert float(data.residual(coil_images).abs().square().sum() / 2) == pytest.approx(expected, rel=1e-3)
    assert inner(image, data.operator.normal(image)) <= data.largest_eigenvalue * inner(image, image)


@pytest.mark.parametrize("shape", [(5, 6), (4, 5, 3)])
@pytest.mark.parametrize("radial", [False, True])
def test_gradients(shape, radial):
    data = DataTerm(random_measurement(shape, radial, dtype=torch.complex128))
    image = random_complex(*shape, dtype=torch.complex128).requires_grad_()
    for function in (data.operator.forward, data.operator.normal, data, total_variation, Wavelets("db2", 2).penalty):
        assert torch.autograd.gradcheck(function, image, fast_mode=True)
    assert torch.autograd.gradcheck(data.operator.adjoint, data.measured.kspace.requires_grad_(), fast_mode=True)


def test_gridding_all_spokes_gives_the_image_in_its_own_scale():
    sampled = mrirecon.undersample(demo_scan(96), "uniform", R=1)
    gridded = mrirecon.reconstruct(sampled.measured, "zero_filled").magnitude
    assert relative_error(gridded, sampled.reference) < 0.04


def test_density_weights_are_the_area_of_a_radial_sample():
    trajectory = mrirecon.undersample(demo_scan([64, 64]), "uniform", R=1).measured.trajectory
    spokes, samples, _ = trajectory.shape
    radii = trajectory.norm(dim=-1)
    inner_ring = (radii > 4) & (radii < 24)
    area = radii * math.pi / spokes * 64 / samples
    assert relative_error(Nufft(trajectory, (64, 64)).density_compensation()[inner_ring], area[inner_ring]) < 0.02


def test_unweighted_toeplitz_operator_is_the_exact_gram_matrix():
    trajectory, image = random_trajectory((9, 12)), random_complex(9, 12)
    matrix = exact_fourier_matrix(trajectory, (9, 12))
    found = NonCartesianFourier(Nufft(trajectory, (9, 12))).normal(image)
    assert relative_error(found.flatten(), matrix.mH @ matrix @ image.flatten().cdouble()) < 2e-4


def test_keep_measured_restores_samples_and_clears_padding():
    measured = random_measurement((9, 12), radial=False)
    extent = torch.ones(9, 12, dtype=torch.bool)
    extent[:, :2] = False
    mask = measured.mask & extent
    data = DataTerm(Measurement(measured.kspace * mask, (9, 12), mask, extent=extent))
    guess = random_complex(3, 9, 12, seed=5)
    expected = torch.where(mask, measured.kspace, fft(guess)) * extent
    assert relative_error(fft(data.keep_measured(guess)), expected) < 1e-5


@quick
@given(shapes, st.integers(0, 5))
def test_padding_is_undone_by_its_crop(shape, extra):
    image, larger = random_complex(*shape), [size + extra for size in shape]
    assert torch.equal(crop_like_fastmri(pad_like_fastmri(image, larger), shape), image)
    assert torch.equal(resize(resize(image, larger), shape), image)
    assert resize(image, larger)[tuple(size // 2 for size in larger)] == image[tuple(size // 2 for size in shape)]


@quick
@given(shapes, st.sampled_from(["haar", "db2", "db4"]))
def test_wavelets_are_a_tight_frame(shape, name):
    wavelets, parts = Wavelets(name, 2), to_parts(random_complex(*shape))
    coefficients = wavelets.analyse(parts)
    assert float(coefficients.norm()) == pytest.approx(float(parts.norm()), rel=1e-5)
    assert relative_error(wavelets.synthesise(coefficients), parts) < 1e-5


def test_wavelet_penalty_is_pywavelets_norm_averaged_over_shifts():
    image = random_complex(16, 16)
    norms = []
    for shift in np.ndindex(4, 4):
        _, *levels = pywt.wavedec2(np.roll(image.numpy(), shift, (0, 1)), "db2", "periodization", level=2)
        norms.append(sum(np.abs(band).sum() for level in levels for band in level))
    assert float(Wavelets("db2", 2).penalty(image)) == pytest.approx(np.mean(norms), rel=1e-4)


def test_total_variation_denoising_matches_scikit_image():
    image = torch.zeros(24, 24)
    image[6:-6, 6:-6] = 1 + 0.3 * random_complex(12, 12).real
    theirs = denoise_tv_chambolle(image.numpy(), weight=0.1, eps=1e-9, max_num_iter=3000)
    assert relative_error(TotalVariationProximal(2000)(image + 0j, 0.1).real, theirs) < 0.01


def test_conjugate_gradient_solves_and_then_stays_put():
    matrix, right = random_complex(6, 6), random_complex(6, seed=1)
    gram = matrix.mH @ matrix + torch.eye(6)
    solution = iterate(conjugate_gradient(lambda vector: gram @ vector, right), 300)
    assert relative_error(solution, torch.linalg.solve(gram, right)) < 1e-4


def test_fista_reaches_the_minimum_that_lbfgs_finds():
    data = DataTerm(random_measurement((8, 8), radial=False))

    def objective(image):
        return data(image) + 0.02 * total_variation(image)

    parts = torch.view_as_real(data.zero_filled).clone().requires_grad_()
    optimiser = torch.optim.LBFGS([parts], max_iter=400, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        (value := objective(torch.view_as_complex(parts))).backward()
        return value

    optimiser.step(closure)
    ours = objective(iterate(fista(data, TotalVariationProximal(), 0.02), 300))
    assert float(ours) == pytest.approx(closure().item(), rel=1e-4)


@pytest.mark.parametrize(("sampling", "coils"), [("golden", 1), ("equispaced", 8)])
def test_noise_level_is_found(sampling, coils):
    scan = demo_scan(128, coils=coils, noise=0.03)
    found = noise_level(mrirecon.undersample(scan, sampling, R=4).measured)
    assert found == pytest.approx(scan.noise * math.sqrt(2), rel=0.25)

"""E2E-VarNet, MoDL and ZS-SSL, against their papers and fastMRI's own code."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import coil_scan, random_complex, relative_error

import mrirecon
from mrirecon.config.tree import merge_options, resolve
from mrirecon.data.simulation import coil_maps
from mrirecon.methods.zs_ssl import _Split
from mrirecon.networks.unrolled import ResNetDenoiser, Unrolled

FASTMRI = Path(__file__).with_name("fastmri_varnet.npz")
"""A small VarNet of fastmri 0.3.0 with random weights: its state dict, an input, and its output."""


def count(network):
    return sum(parameter.numel() for parameter in network.parameters())


@pytest.mark.parametrize(("method", "parameters"), [("e2e_varnet", 29_936_966), ("modl", 113_413)])
def test_the_published_parameter_counts(method, parameters):
    """MoDL's paper gives 113,929, with the 516 running statistics of its batch normalisation."""
    with torch.device("meta"):
        assert (
            count(resolve(merge_options(method=method), {"preset": "paper"}).build("method").network(8)) == parameters
        )


def test_zs_ssl_has_its_published_parameter_count():
    assert count(Unrolled(ResNetDenoiser(15, 64, False), 10, 10, False)) == 592_129


@pytest.mark.parametrize("wrap", [dict, lambda weights: {"state_dict": {f"varnet.{k}": v for k, v in weights.items()}}])
def test_a_state_dict_of_fastmri_gives_its_image(tmp_path, wrap):
    stored = {name: torch.from_numpy(array) for name, array in np.load(FASTMRI).items()}
    kspace, expected = stored.pop("kspace"), stored.pop("image")
    torch.save(wrap(stored), tmp_path / "theirs.pt")
    measured = mrirecon.Measurement(kspace, kspace.shape[1:], (kspace != 0).any(0))
    found = mrirecon.reconstruct(measured, "e2e_varnet", checkpoint=tmp_path / "theirs.pt", correct={"auto": False})
    assert relative_error(found.magnitude, expected) < 1e-4 < 0.01 < relative_error(found.zero_filled, expected)


def small_problem():
    maps = coil_maps(2, (6, 6), torch.Generator().manual_seed(0)).to(torch.complex128)
    mask = (torch.arange(6) % 2 == 0).expand(6, 6)
    return mrirecon.DataTerm(
        mrirecon.Measurement(random_complex(2, 6, 6, dtype=torch.complex128) * mask, (6, 6), mask, maps=maps)
    )


@pytest.mark.parametrize("warm", [False, True])
def test_the_data_step_is_the_least_squares_solution_and_has_its_gradient(warm, monkeypatch):
    monkeypatch.setattr("mrirecon.networks.unrolled.to_complex", lambda x: torch.complex(*x.unbind(1)))
    data, network = small_problem(), Unrolled(torch.nn.Identity(), 1, 4 if warm else 60, warm).double()
    anchor = random_complex(6, 6, seed=1, dtype=torch.complex128).requires_grad_()

    def step(image, weight):
        return torch.func.functional_call(network, {"weight": weight}, (image, data))

    assert torch.autograd.gradcheck(
        step, (anchor, torch.tensor(0.3).double().requires_grad_()), atol=1e-4, fast_mode=True
    )
    network.iterations = 60
    found = step(anchor, torch.tensor(0.3).double()).detach()
    assert (data.gradient(found) + 0.3 * (found - anchor)).abs().max() < 1e-5


def test_empty_samples_give_a_finite_gradient():
    data = mrirecon.DataTerm(mrirecon.Measurement(torch.zeros(1, 8, 8) + 0j, (8, 8), torch.ones(8, 8) > 0))
    network = Unrolled(ResNetDenoiser(1, 4, True), 2, 3, warm=True)
    torch.view_as_real(network(data.zero_filled, data) - 1).square().sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


def test_zs_ssl_splits_the_samples_without_overlap_and_keeps_the_centre():
    measured = mrirecon.undersample(coil_scan(32, coils=2), "equispaced", R=2, acs=8).measured
    split = _Split.of(replace(measured, maps=torch.ones_like(measured.kspace)), 0.4, 0)
    given, asked = split.given, split.asked
    assert torch.equal(given.mask ^ asked.mask, measured.mask) and torch.equal(
        given.kspace + asked.kspace, measured.kspace
    )
    assert abs(float(asked.mask.sum() / measured.mask.sum()) - 0.4) < 0.02 and given.mask[14:18, 12:15].all()


@pytest.mark.slow
def test_zs_ssl_owes_its_gain_to_training_and_stops_by_its_validation():
    sampled = mrirecon.undersample(coil_scan(48, coils=4, noise=0.02), "equispaced", R=2, acs=10)

    def run(**settings):
        result = mrirecon.reconstruct(
            sampled.measured, "zs_ssl", progress=lambda done, *_: steps.append(done), **settings
        )
        return mrirecon.score(result.magnitude, sampled.reference).psnr

    steps = []
    assert run(steps=60, unrolls=2, keep_measured=False) > run(steps=0, unrolls=2, keep_measured=False) + 0.7
    steps.clear()
    run(steps=500, unrolls=1, learning_rate=1e-30, splits=2, patience=3)
    assert steps[-1] == 6

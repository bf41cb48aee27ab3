"""Every method, and the API, on an emulated device that keeps a GPU's rules."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import device_cases
import emulation
import pytest

from mrirecon.config.options import options

pytestmark = pytest.mark.skipif(not emulation.AVAILABLE, reason="This torch has no Python backend.")

SMALL = "dataset.image_size=24 dataset.coils=2"
LINES, SPOKES = f"{SMALL} sampling=equispaced R=2 acs=10", f"{SMALL} sampling=golden R=3"
CINE = "dataset=demo_cine dataset.image_size=24 dataset.coils=2 dataset.slices=0:4 sampling=golden R=3"
FIT = "method.steps=2 method.width=8"
TRAIN = "training.steps=2 training.batch_size=2 training.validations=1 training.validation_slices=1 training.crop=null"
CASES = {
    "zero_filled": [SPOKES, f"{SPOKES} dataset.volume=true dataset.slices=0:24 dataset.image_size=12"],
    "sense": [f"{LINES} combine=sense dataset.coils=3 coils.compress=2 holdout=score"],
    "cs_tv": [f"{SPOKES} method.iterations=3"],
    "cs_wavelet": [f"{LINES} method.iterations=3 holdout=tune"],
    "grappa": [LINES],
    "auto": [f"{LINES} method.steps=2", f"{SPOKES} method.steps=2 method.safeguard=false", f"{CINE} method.steps=2"],
    "cs_temporal": [f"{CINE} method.iterations=3"],
    "cs_low_rank": [f"{CINE} method.iterations=3 holdout=score"],
    "dynamic_inr": [f"{CINE} {FIT} export=[field]", f"{CINE} {FIT} sampling=golden_lines R=3 dataset.coils=1"],
    "zs_ssl": [
        f"{LINES} {FIT} method.splits=2 replicas=2",
        f"{SPOKES} {FIT} preset=paper method.blocks=1 method.unrolls=1 method.splits=1",
    ],
    "modl": [f"{LINES} {TRAIN} method.unrolls=2", f"{SPOKES} {TRAIN} preset=paper method.unrolls=1 method.width=4"],
    "e2e_varnet": [f"{LINES} {TRAIN} method.cascades=2"],
    "raki": [f"{LINES} method.steps=2"],
    "residual_raki": [f"{LINES} method.steps=2 preset=paper"],
    "kspace_inr": [f"{SPOKES} {FIT} method.batch_size=64", f"{SPOKES} {FIT} method.network=pixels"],
    "nerf_radial": [
        f"{SPOKES} {FIT} method.ensemble=2 export=[field]",
        f"{SPOKES} {FIT} preset=assisted",
        f"{SPOKES} {FIT} preset=paper method.renderer=rays dataset.coils=1",
    ],
    "siren": [f"{LINES} {FIT} preset={preset}" for preset in ("fast", "paper", "assisted")],
    "imjense": [f"{LINES} {FIT} preset={preset}" for preset in ("fast", "paper", "assisted")],
    "inr": [f"{LINES} {FIT}", f"{LINES} {FIT} method.network=pixels"],
    "infusion": [f"{LINES} {FIT}", f"{LINES} {FIT} preset=assisted dataset.volume=true dataset.slices=18:22 acs=8"],
    "varnet": [
        f"{LINES} {TRAIN} method.stages=2 method.sense_iterations=2 training.workers=1",
        f"{LINES} {TRAIN} preset=paper method.stages=1 method.filters=2 method.kernel_size=3",
    ],
    "generalized_inr": [
        f"{LINES} {TRAIN} training.accelerations=null method.sense_iterations=2 method.inputs={inputs}"
        for inputs in ("combined", "coils")
    ],
    "reconformer": [f"{LINES} {TRAIN} method.iterations=2"],
    "transunet": [f"{SPOKES} {TRAIN} method.batch_norm=true"],
    "auto_prior": [f"{LINES} {TRAIN} method.channels=[24] training.validation_slices=1"],
    "auto_adapt": [f"{LINES} {TRAIN}"],
    "diffusion_prior": [f"{LINES} {TRAIN} method.channels=[8,8] training.zoom=1"],
}


@pytest.fixture(scope="module")
def there():
    """Calls a function in a process of its own, since the device cannot be removed again."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), device_cases.start) as process:
        yield lambda function, *arguments: process.submit(function, *arguments).result()


def test_every_method_has_a_case():
    assert set(CASES) == set(options("method")) - {"external"}


@pytest.mark.parametrize("kind", ["mixed", "numpy", "generator", "double"])
def test_the_device_refuses_what_a_gpu_does(there, kind):
    assert there(device_cases.misuse, kind)


@pytest.mark.parametrize(("method", "number"), [(name, n) for name, lines in CASES.items() for n in range(len(lines))])
@pytest.mark.slow
def test_a_method_scores_as_on_the_cpu(there, tmp_path, method, number):
    """The first case of each is without float64, as on MPS. Only the device has bfloat16."""
    line = f"method={method} {CASES[method][number]}"
    device, cpu = there(device_cases.run_on_both, line, tmp_path, number > 0)
    assert (device["device"], cpu["device"]) == (device_cases.DEVICE, "cpu")
    assert device["psnr"] == pytest.approx(cpu["psnr"], abs=0.3)


@pytest.mark.parametrize(
    ("method", "sampling", "settings"),
    [
        ("cs_wavelet", "golden", {}),
        ("sense", "equispaced", {}),
        ("kspace_inr", "golden", {"width": 8, "batch_size": 32}),
        ("nerf_radial", "golden", {"width": 8}),
        ("nerf_radial", "golden", {"width": 8, "renderer": "rays", "preset": "paper"}),
        ("siren", "equispaced", {"width": 8, "preset": "paper"}),
        ("siren", "equispaced", {"width": 8, "preset": "assisted"}),
        ("imjense", "equispaced", {"width": 8}),
        ("infusion", "equispaced", {"width": 8}),
        ("raki", "equispaced", {}),
    ],
)
@pytest.mark.slow
def test_steps_do_not_wait_for_the_device(there, method, sampling, settings):
    key = "iterations" if method in ("cs_wavelet", "sense") else "steps"
    assert there(device_cases.added_waits, method, sampling, settings, key) == {}


@pytest.mark.parametrize("sampling", ["golden", "equispaced", "poisson"])
def test_a_scan_on_the_device_is_undersampled_there(there, sampling):
    devices, error, psnr = there(device_cases.undersampled, sampling)
    assert devices == {device_cases.DEVICE} and error == 0 and psnr > 15


@pytest.mark.parametrize("sampling", ["golden", "equispaced"])
def test_kspace_on_the_device_goes_with_numpy_arrays(there, sampling):
    assert there(device_cases.with_numpy_arrays, sampling) < 1e-3


@pytest.mark.parametrize(
    ("method", "settings"), [("siren", {"width": 8}), ("imjense", {"preset": "assisted"}), ("inr", {"ensemble": 2})]
)
@pytest.mark.slow
def test_a_result_keeps_nothing_on_the_device(there, method, settings):
    left, error = there(device_cases.left_on_device, method, settings)
    assert left == 0 and error < 1e-3


@pytest.mark.slow
def test_the_doctor_finds_the_one_operator_that_is_wrong(there, tmp_path):
    code, printed = there(device_cases.doctor_with_a_wrong_fft, tmp_path)
    assert code == 1 and [line.split()[1] for line in printed.splitlines() if "FAILED" in line] == ["FFT"]
    assert printed.count("  ok  ") == 15

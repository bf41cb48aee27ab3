"""Device checks against the CPU: each operator, some methods, and the gradients of trained networks."""

import copy
import logging
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mrirecon import api
from mrirecon.config.traits import all_traits
from mrirecon.config.tree import merge_options, resolve
from mrirecon.core.scan import Sampled
from mrirecon.core.seeding import generator, seeded
from mrirecon.core.settings import CoilSettings, DeviceSettings
from mrirecon.physics.fourier import fft
from mrirecon.physics.nufft import Nufft
from mrirecon.physics.operators import CartesianFourier, NonCartesianFourier
from mrirecon.physics.preparation import prepare
from mrirecon.physics.regularisers import TotalVariationProximal, Wavelets
from mrirecon.runs.job import Job
from mrirecon.sampling.radial import Radial
from mrirecon.training.trainable import Example

Outcome = tuple[bool, str]

_SIZE, _COILS = 48, 4
_OPERATOR_ERROR = 1e-4  # float32 leaves about 1e-6
_SHAKE, _TRAINING_SLACK = 0.02, 0.3
_GRADIENT_ERROR = 0.05  # cuDNN rounds its convolutions to ten bits, and the gradient of an L1 loss is a sign
_CHECKS = {method: traits.get("doctor", {}) for method, traits in all_traits()["methods"].items()}
_METHODS = {method: checks["image"] for method, checks in _CHECKS.items() if "image" in checks}
_TRAINED = [method for method, checks in _CHECKS.items() if checks.get("gradient")]


def checks(device: torch.device, settings: DeviceSettings) -> Iterator[tuple[str, bool, str]]:
    """Each check's name, whether it passed, and what was found. One that raises an error has failed."""
    scan = next(api.load("demo", image_size=_SIZE, coils=_COILS, phase=True, noise=0.002))
    scans = {"lines": api.undersample(scan, "equispaced", R=3, acs=12), "spokes": api.undersample(scan, "golden", R=4)}
    name = str(device) if device.type in ("cpu", "cuda", "mps") else settings.kind
    planned: dict[str, Callable[[], Outcome]] = {
        title: partial(_operator, *case, device) for title, case in _operators().items()
    }
    for method, case in _METHODS.items():
        planned[f"method={method}"] = partial(_method, method, scans[case["samples"]], case, name)
    for method in _TRAINED:
        planned[f"method={method}, gradient"] = partial(_gradient, method, scans["lines"], device)
    planned["training, with a worker"] = partial(_training, settings)
    for title, check in planned.items():
        try:
            yield title, *check()
        except Exception as error:
            yield title, False, f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


def _operators() -> dict[str, tuple[Callable[[Tensor], Tensor], tuple[int, ...]]]:
    """Each works on the device and in the precision of its input, whose shape stands beside it."""
    plane, cube = (_SIZE, _SIZE), (12, 12, 12)
    mask = torch.rand(plane, generator=generator("mask")) < 0.3

    def nufft(like: Tensor, shape: tuple[int, ...] = plane) -> Nufft:
        return Nufft(Radial(R=4).trajectory(shape).to(like.real), shape)

    def weighted_normal(images: Tensor) -> Tensor:
        return NonCartesianFourier(plan := nufft(images), plan.density_compensation()).normal(images)

    coils, spokes = (_COILS, *plane), (_COILS, *Radial(R=4).trajectory(plane).shape[:2])
    return {
        "FFT": (fft, coils),
        "Cartesian forward": (lambda images: CartesianFourier(mask.to(images.device)).forward(images), coils),
        "Cartesian adjoint": (lambda kspace: CartesianFourier(mask.to(kspace.device)).adjoint(kspace), coils),
        "Cartesian normal": (lambda images: CartesianFourier(mask.to(images.device)).normal(images), coils),
        "NUFFT forward": (lambda images: nufft(images).forward(images), coils),
        "NUFFT adjoint": (lambda samples: nufft(samples).adjoint(samples), spokes),
        "NUFFT normal, with density weights": (weighted_normal, coils),
        "NUFFT in 3D": (lambda image: nufft(image, cube).adjoint(nufft(image, cube).forward(image)), cube),
        "Wavelet shrinkage": (lambda image: Wavelets("db3", 2).shrink(image, 0.5), plane),
        "Total variation": (lambda image: TotalVariationProximal()(image, 0.5), plane),
    }


def _operator(apply: Callable[[Tensor], Tensor], shape: tuple[int, ...], device: torch.device) -> Outcome:
    values = torch.randn(shape, dtype=torch.complex64, generator=generator("values"))
    error = _relative_error(apply(values.to(device)), apply(values.to(torch.complex128)))
    return error < _OPERATOR_ERROR, f"error {error:.0e} against float64"


def _method(method: str, sampled: Sampled, case: dict[str, Any], device: str) -> Outcome:
    changes, slack = case.get("settings", {}), case["slack"]
    results = [api.reconstruct(sampled.measured, method, device=name, **changes) for name in {device: 0, "cpu": 0}]
    found, wanted, plain = (
        api.score(image, sampled.reference).psnr or 0
        for image in (results[0].magnitude, results[-1].magnitude, results[-1].zero_filled)
    )
    compared = f"{wanted:.2f} on the CPU, and " if len(results) > 1 else ""
    return abs(found - wanted) <= slack and found > plain, f"{found:.2f} dB; {compared}{plain:.2f} zero-filled"


def _gradient(name: str, sampled: Sampled, device: torch.device) -> Outcome:
    assert sampled.coil_images is not None
    method = resolve(merge_options(method=name), {}).build("method")
    prepared = prepare(sampled.measured, CoilSettings(), method.needs)
    example = Example(prepared.measured, prepared.zero_filled, prepared.alike(sampled.coil_images), 0)
    with seeded("weights"):
        network = method.network(_COILS)
        for parameter in network.parameters():  # layers that start at zero would hide all those before them
            parameter.data += _SHAKE * torch.randn_like(parameter)

    def gradient(place: torch.device) -> Tensor:
        moved = copy.deepcopy(network).to(place)
        method.loss(moved, [example.to(place)] * 2).backward()
        return torch.cat([item.grad.flatten() for item in moved.parameters() if item.grad is not None])

    error = _relative_error(gradient(device), gradient(torch.device("cpu")))
    return error < _GRADIENT_ERROR, f"error {error:.0e}"


def _training(settings: DeviceSettings) -> Outcome:
    """A few whole steps, with the loader's shared and pinned memory."""
    method = next(method for method, checks in _CHECKS.items() if "training" in checks)
    changes = {"dataset.image_size": _SIZE, "dataset.coils": _COILS, "acs": 12} | _CHECKS[method]["training"]
    changes |= {f"training.{key}": count for key, count in {"steps": 3, "batch_size": 2, "workers": 1}.items()}
    changes |= {"training.validations": 1, "training.validation_slices": 1, "training.reuse": 1}
    scores, logger = [], logging.getLogger("mrirecon")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        for kind, index in {"cpu": None, settings.kind: settings.index}.items():
            with tempfile.TemporaryDirectory() as folder:
                options = merge_options(
                    method=method, sampling="equispaced", dataset="demo", logger="none", device=kind
                )
                scores.append(
                    Job(resolve(options, changes | {"device.index": index, "output": folder})).execute()["psnr"]
                )
    finally:
        logger.setLevel(level)
    return abs(scores[-1] - scores[0]) <= _TRAINING_SLACK, f"{scores[-1]:.2f} dB; {scores[0]:.2f} on the CPU"


def _relative_error(found: Tensor, wanted: Tensor) -> float:
    return float((found.cpu().to(wanted.dtype) - wanted).norm() / wanted.norm())

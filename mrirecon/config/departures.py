"""How a run departs from its method's paper, read from its settings. Nothing here needs torch.

Every setting that differs from `preset=paper` is named: by a phrase if it changes the method, with its kind if it is a
matter of size or tuning, and otherwise as `key=value`. What `preset=paper` itself does otherwise is added.
"""

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from mrirecon.config.labels import Settings, show
from mrirecon.config.tree import flatten, merge_options, resolve
from mrirecon.core.settings import BUDGET

_ALWAYS = {
    "nerf_radial": (),
    "siren": (),
    "imjense": (),
    "inr": (),
    "infusion": (),
    "kspace_inr": ("k-space divided by its envelope",),
    "raki": (),
    "residual_raki": (),
    "generalized_inr": ("each scan normalised",),
    "reconformer": ("coils combined by maps",),
    "transunet": ("no ImageNet weights",),
    "varnet": ("follows Hammernik et al., not the poster's 9.6 M parameters",),
    "diffusion_prior": ("mirroring as the only augmentation",),
}
"""The methods that have a published form, and what differs from it in every preset."""

# A phrase for a key at any value but the paper's, or for each of its values.
_PHRASES: dict[str, str | dict[Any, str]] = {
    "method.network": {
        "pixels": "control: free pixels, no network",
        "linear": "control: no ReLUs",
        "grid": "feature grids in place of the network",
        "relu": "a ReLU network on Fourier features",
        "gaussian": "Fourier features in place of the positional encoding",
    },
    "method.coupling": "a free image carries the loss",
    "method.activation": "ReLU in place of the sine",
    "method.ensemble": "the mean of {} fits",
    "method.distance": "squared distance in place of LPIPS",
    "method.prior": "a prior that has seen only heads",
    "method.data_term": {
        "l1": "L1 smoothed, so squared for errors near the noise; isotropic TV that starts heavier",
        "l2": "squared data term in place of L1",
    },
    "method.start_maps": "maps start from ESPIRiT",
    "method.inputs": "corrects one combined image",
    "method.positional_encoding": "no positional encoding",
    "method.scale_embedding": "no scale embedding",
    "method.phase_prediction": "no phase prediction",
    "method.revision": "the encoder sees the phase",
    "method.shrinkage": "starts as a denoiser",
    "method.residual": {True: "residual form", False: "no linear kernel"},
    "method.batch_norm": "GroupNorm in place of BatchNorm",
    "method.input_skip": "an added skip from the input",
    "method.architecture": "a small U-Net",
    "method.turn_phase": "calibration lines turned in phase",
    "method.level_patches": "patches weighted alike",
    "method.subdivision": "spokes interpolated",
    "method.reach": "faded between far spokes",
    "method.density_weighted": "density weights",
    "method.empty_block": "coarse outside the object",
    "method.sampler_steps": "{}-step sampler",
    "method.added_noise": "{:g} of the noise added",
    "method.wavelet": "{} wavelets",
    "method.pixel_batch": "batches of pixels",
    "method.keep_measured": {True: "measured samples put back", False: "measured samples not put back"},
    "method.mixed_precision": "bfloat16 where native",
    "training.mixed_precision": "bfloat16 where native",
    "training.crop": "trained on crops",
}
_KINDS = {
    "size": "width layers features bands order hybrid_width bottleneck stages filters kernel_size encoder_channels "
    "encoder_blocks frequencies skips patch channels scales depths iterations heads window stem_channels units "
    "mlp_width decoder_channels blocks",
    "weights": "tv_weight noise_weight wavelet_weight wavelet_noise_weight prior_weight final_weight rounding "
    "widen_rounding "
    "epsilon dropout envelope_power",
    "initialisation": "w0 first_w0 coordinate_gain band_gain frequency_scale pixels_per_cycle initial_spread "
    "response_range",
    "optimiser": "optimiser learning_rate final_rate momentum maps_learning_rate warmup batch_size batch_part beta2 "
    "average average_ramp pixel_share rays every_ray",
    "noise levels": "levels first_level last_level last_level_per_noise log_level_mean log_level_deviation",
    "augmentation": "augment zoom reuse",
}
_KIND_OF = {name: kind for kind, names in _KINDS.items() for name in names.split()}
_ALSO_PUBLISHED = {"varnet": "25 epochs"}  # the poster's budget; the preset has that of Hammernik et al.
_TABLE_THREE = (("nerf_radial", "mlp"), ("kspace_inr", "sine"))
_OF_THE_DATA = "accelerations slices validation_path test_path split split_by subject_pattern"
_OF_THE_RUN = "backbone recompute validations validation_slices checkpoint_minutes workers"
_TOLD_BY_TERMS = "weight regulariser sense_iterations renderer"
_NO_DEPARTURE = f"anatomy form prior_slices {_OF_THE_DATA} {_OF_THE_RUN} {_TOLD_BY_TERMS}".split()
_OF_THE_GRID = ("pixel_batch", "empty_block", "momentum")  # of a fit that draws the image, as rays do not
_OF_THE_MLP = (*_OF_THE_GRID, "coupling", "mixed_precision", "activation")


def departures(settings: Settings) -> list[str] | None:
    """For a complete config with dotted keys. None if its method has no published form to depart from."""
    name = settings["method.name"]
    if name not in _ALWAYS:
        return None
    paper = _paper_settings(name, settings.get("method.anatomy"))
    trains = any(paper[f"training.{key}"] for key in BUDGET)
    differing = {
        key: value
        for key, value in settings.items()
        if key.startswith(("method.", *["training."] * trains)) and paper.get(key, value) != value
    }
    changes, sizes, tuned = [], [], []
    for key, value in differing.items():
        short = key.partition(".")[2]
        if short in (*BUDGET, *_NO_DEPARTURE) or not _in_use(short, settings):
            continue
        if key in _PHRASES:
            phrase = _PHRASES[key]
            changes.append(phrase.format(value) if isinstance(phrase, str) else phrase.get(value, f"{short}={value}"))
        elif _KIND_OF.get(short) == "size":
            sizes.append(f"{short} {show(value)} for {show(paper[key])}")
        elif short in _KIND_OF:
            tuned.append(_KIND_OF[short])
        else:
            changes.append(f"{short}={show(value)}")
    found = [*changes[:1], *_terms(settings), *changes[1:], *_ALWAYS[name]]
    found += [", ".join(sizes[:2]) + ", and other sizes" * (len(sizes) > 2)] * bool(sizes)
    found += _budget(settings, paper, "training" if trains else "method")
    found += [f"own {', '.join(dict.fromkeys(tuned))}"] * bool(tuned)
    return list(dict.fromkeys(found))


def describe_departures(settings: Settings) -> str:
    found = departures(settings)
    return "" if found is None else "; ".join(found) or "none"


def _in_use(key: str, settings: Settings) -> bool:
    network = settings.get("method.network")
    if key.startswith("wavelet"):
        return settings["method.regulariser"] == "wavelet"
    if key == "revision":
        return settings["method.inputs"] == "combined"
    if key in ("rays", "every_ray", *_OF_THE_GRID) and "method.renderer" in settings:
        by_rays = settings["method.renderer"] == "rays" and network != "pixels"
        if by_rays == (key in _OF_THE_GRID):
            return False
    if network not in ("pixels", "grid"):
        return True
    shaped_by = ("size", "initialisation", *["optimiser"] * (network == "pixels"))
    return key == "order" or not (key in _OF_THE_MLP or _KIND_OF.get(key) in shaped_by)


def _terms(settings: Settings) -> Iterator[str]:
    """What several settings decide together: the terms of the loss, and where the fit starts."""
    name, regulariser = settings["method.name"], settings.get("method.regulariser")
    if name == "nerf_radial":
        if settings["method.weight"] or settings["method.noise_weight"]:
            yield "an added wavelet term"
        if settings["method.renderer"] == "fourier" or settings["method.network"] == "pixels":
            yield "rays summed by a NUFFT"
    elif name in ("siren", "imjense"):
        if not settings["method.tv_weight"]:
            yield "no TV"
        elif regulariser == "wavelet":
            yield "wavelets in place of TV"
    elif name == "infusion":
        if not settings["method.prior_weight"]:
            yield "no prior"
        else:
            yield "a small prior" if settings["checkpoint"] is None else "a given prior"
        if regulariser == "wavelet":
            yield "an added wavelet term"
    elif name == "inr" and regulariser == "wavelet":
        yield "wavelet details averaged over shifts"
    if (name, settings.get("method.network")) in _TABLE_THREE:
        yield "positional bands damped, and those that alias left out"
    if settings["holdout"] == "tune":
        yield "weights tuned on held-out samples"
    if settings["coils.compress"] is not None:
        yield f"coils compressed to {settings['coils.compress']}"
    if settings.get("method.sense_iterations") and settings.get("method.inputs") != "coils":
        yield "a SENSE start"


def _budget(settings: Settings, paper: Settings, group: str) -> list[str]:
    def spelled(source: Settings) -> str:
        return " or ".join(f"{source[key]:,.10g} {unit}" for unit in BUDGET if source.get(key := f"{group}.{unit}"))

    if group == "training" and settings["checkpoint"] is not None:
        return ["given weights"]
    if spelled(settings) == _ALSO_PUBLISHED.get(settings["method.name"]):
        return []
    return [f"{spelled(settings)} for {spelled(paper)}"] * (spelled(settings) != spelled(paper))


@cache
def _paper_settings(method: str, anatomy: str | None) -> Mapping[str, Any]:
    chosen = {"preset": "paper"} | ({"method.anatomy": anatomy} if anatomy else {})
    return flatten(resolve(merge_options(method=method), chosen).public())

"""Warm start: a fit that begins at a stored field."""

from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mrirecon.core import storage
from mrirecon.core.errors import ConfigError
from mrirecon.fitting.fitted_field import load_field
from mrirecon.networks.fields import Field
from mrirecon.networks.plain_fields import PixelField


@torch.no_grad()
def warm_start(path: Path, network: Field) -> Tensor:
    """Give the network the stored weights, and return its image. Free pixels take any field, at any resolution."""
    stored = storage.load(path, "field")
    if isinstance(network, PixelField):
        field, shape = load_field(path), network.design.shape
        if len(field.shape) == len(shape):
            network.parts.copy_(torch.view_as_real(field._network.draw(shape)).movedim(-1, 0))
            return network.draw()
    if _design(stored["design"]) == _design(asdict(network.design)):
        with suppress(RuntimeError):  # weights of other names or sizes
            network.load_state_dict(stored["weights"])
            return network.draw()
    raise ConfigError(
        f"method.start_path={path} holds another network than this fit's, or is for an image of another size. Give "
        "the method, network and sizes that its run's config.yaml has, for one fit with no ensemble."
    )


def _design(settings: dict[str, Any]) -> dict[str, Any]:
    return settings | {"shape": tuple(settings["shape"]), "mixed_precision": None}

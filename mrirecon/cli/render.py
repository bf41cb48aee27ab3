"""`mrirecon render`: draw a saved field on another grid."""

import re
from pathlib import Path

from mrirecon.core.atomic import atomic_path
from mrirecon.core.errors import ConfigError

_USAGE = "Usage: mrirecon render FIELD.pt 640x640 PICTURE.png (the magnitude) or ARRAY.npy (complex)."


def render(arguments: list[str]) -> int:
    if len(arguments) != 3 or not re.fullmatch(r"\d+(x\d+){1,2}", arguments[1]):
        raise ConfigError(_USAGE)
    target, shape = Path(arguments[2]), [int(size) for size in arguments[1].split("x")]
    if target.suffix not in ((".png", ".npy") if len(shape) == 2 else (".npy",)):
        raise ConfigError(f"{target} must end in .npy, or in .png for a 2D field. {_USAGE}")
    import numpy as np

    from mrirecon.evaluation.figures import grey, white_level
    from mrirecon.fitting.fitted_field import load_field

    image = load_field(arguments[0]).render(shape).numpy()
    with atomic_path(target) as temporary:
        if target.suffix == ".npy":
            np.save(temporary, image)
        else:
            grey(np.abs(image), white_level(np.abs(image))).save(temporary)
    print(f"Wrote {target}")
    return 0

"""Joining the solved hybrid-space planes of a volume, or the frames of a series."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from mrirecon.corrections.partial_fourier import MissingSide
from mrirecon.pipeline.result import IMAGES, Details, Result, Solved
from mrirecon.pipeline.splitting import CartesianSplit, StackSplit


def joined(split: CartesianSplit | StackSplit, plane: Callable[[int], Solved], flags: Collection[str]) -> Solved:
    """Join the planes, holding one at a time. An array that some lack, as those in air lack maps, is zero there."""
    count, arrays, records = len(split.kept), dict[str, Tensor](), []
    for number in range(count):
        records.append((solved := plane(number)).record)
        for name in (name for name in (*IMAGES, "maps") if getattr(solved.result, name) is not None):
            values = getattr(solved.result, name)
            axis = values.ndim - 2 + split.axis
            if name not in arrays:
                arrays[name] = values.new_zeros(*values.shape[:axis], count, *values.shape[axis:])
            arrays[name].select(axis, number).copy_(values)
    middle, planes = plane(count // 2), [record.details for record in records]
    findings, seconds = [text for record in records for text in record.findings], sum(item.seconds for item in records)
    if isinstance(split, StackSplit):
        mask, trajectory, grid, seconds = None, split.whole.trajectory, split.whole.grid, seconds + split.whole.seconds
    else:
        assert middle.mask is not None
        mask, trajectory = split.mask_of(middle.mask), None
        grid = tuple(mask.shape)
        if "reference" not in arrays and (missing := split.missing_side(tuple(arrays["image"].shape))):
            gain = _complete(arrays, missing)
            planes, findings = [item | {"recovered_gain": gain} for item in planes], [*findings, str(missing.finding)]
    record = replace(
        middle.record,
        seconds=seconds,
        loading_seconds=sum(item.loading_seconds for item in records),
        grid=grid,
        details=_mean_details(planes, flags),
        findings=list(dict.fromkeys(findings)),
        axis=split.axis,
        planes=planes,
    )
    return Solved(Result(**arrays, details=record.details), record, mask, trajectory)  # type: ignore[arg-type]


def stacked(frames: Sequence[Result], times: tuple[float, ...] | None) -> Result:
    """A series as one result. It has a field if one spans all frames."""
    present = [name for name in IMAGES if all(getattr(frame, name) is not None for frame in frames)]
    arrays = {name: torch.stack([getattr(frame, name) for frame in frames]) for name in present}
    field, details = frames[0].field, _mean_details([frame.details for frame in frames], ())
    field = field if field is not None and field.shape == arrays["image"].shape else None
    return Result(**arrays, maps=frames[0].maps, field=field, details=details, times=times)


def _complete(arrays: dict[str, Tensor], missing: MissingSide) -> float:
    """Recover the side of the readout that an asymmetric echo left out. Returns the factor on those samples."""
    before = arrays["image"]
    (after,), gain = missing.recovered(before[None])
    rest = (arrays["magnitude"].double().square() - before.abs().double().square()).clamp_min(0)
    arrays |= {"image": after, "magnitude": torch.hypot(rest.sqrt().float(), after.abs())}
    return gain


def _mean_details(planes: Sequence[Details], flags: Collection[str]) -> Details:
    """Of the numbers, in the planes that have them; a flag becomes a share. Words are the middle plane's if it can."""
    details = {name: value for plane in (*planes, planes[len(planes) // 2]) for name, value in plane.items()}
    for name in details:
        if numbers := [item for plane in planes if isinstance(item := plane.get(name), int | float)]:
            details[name] = sum(numbers) / len(planes if name in flags else numbers)
    return details

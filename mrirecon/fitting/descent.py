"""Fits that follow the loss's gradient with respect to the image, under Nesterov's momentum.

Every k-space sample depends on every pixel, so a plain fit gets one update from a pass over the image. These turn the
loss into a target image, which splits by pixels: a pass then gives many updates. A network and its control, free
pixels, have the same loss and as many gradient steps.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from mrirecon.fitting.loop import Fit
from mrirecon.fitting.objective import Objective
from mrirecon.fitting.regression import Regression
from mrirecon.networks.fields import Field
from mrirecon.networks.plain_fields import PixelField
from mrirecon.optimisers.groups import Group, Rate

# All chosen by trial, on training and validation scans.
_PIXEL_MOMENTUM = 0.95
_PIXEL_RATE = Rate(1.0, final=0.1)  # it falls, so that the kinks of an L1 norm are not stepped over for ever
_DUAL_STEP = 0.3
IMAGE_STEPS = 2  # of ADMM's auxiliary image, in each pass


class _ImageFit(Fit):
    """Its first descents are those of the loss's other unknowns, and the last one is the network's."""

    def __init__(
        self, field: Field, groups: Sequence[Group], objective: Objective, steps: int, momentum: float
    ) -> None:
        super().__init__(field, [*objective.others, *groups], steps)
        self.objective, self.momentum, self.generators = objective, momentum, objective.generators
        self.of_loss = objective.carried
        self.carried["velocity"] = objective.blank_image()

    def nesterov_move(self, image: Tensor, done: float, pull: Tensor | float = 0) -> tuple[Tensor, Tensor]:
        """Where the loss would have an image go next, and the loss. `pull` is a further gradient, times the step."""
        image = image.detach().requires_grad_()
        with torch.enable_grad():
            (value := self.objective(image, done)).backward()
        for descent in self.descents[: len(self.objective.others)]:
            descent.step(done)
        assert image.grad is not None
        gradient = self.objective.step_length * image.grad + pull
        self.carried["velocity"] = self.momentum * self.carried["velocity"] + gradient
        return -(gradient + self.momentum * self.carried["velocity"]), value.detach()


class PixelFit(_ImageFit):
    """The control: free pixels, with their own optimiser. A step is `repeats` gradient steps."""

    def __init__(self, field: PixelField, objective: Objective, steps: int, repeats: int = 1) -> None:
        super().__init__(field, [], objective, steps, _PIXEL_MOMENTUM)
        self.field, self.repeats = field, repeats

    def step(self, step: int) -> Tensor:
        for done in ((step + repeat / self.repeats) / self.steps for repeat in range(self.repeats)):
            move, loss = self.nesterov_move(self.field.draw(), done)
            self.field.parts.add_(torch.view_as_real(move * _PIXEL_RATE.at(done)).movedim(-1, 0))
        return loss


class BatchFit(_ImageFit):
    """Majorisation: the loss is bounded from above by a squared distance to one gradient step from the network's image.

    That image is only ever overwritten by the network, which stays the one unknown: at rest, its gradient is that of
    the loss itself.
    """

    def __init__(
        self, regression: Regression, group: Group, objective: Objective, steps: int, momentum: float, start: Tensor
    ) -> None:
        super().__init__(regression.field, [group], objective, steps, momentum)
        self.regression, self.carried["drawn"] = regression, start

    def step(self, step: int) -> Tensor:
        move, loss = self.nesterov_move(self.carried["drawn"], step / self.steps)
        self.carried["drawn"] = self.regression(self.carried["drawn"] + move, self.descents[-1], step, self.steps)
        return loss


class AdmmFit(_ImageFit):
    """ADMM: minimise L(z) subject to z = x, over an auxiliary image z and the network x.

    z takes gradient steps on L(z) + ρ/2 ‖z - x + u‖², the network is regressed on z + u, and the dual variable u sums
    up their difference. It drives that to zero, so that at rest the loss is the network's own. ρ rises to `penalty`
    times the loss's largest curvature. The losses that it reports are z's, but for the last, which is the network's.
    """

    def __init__(
        self,
        regression: Regression,
        group: Group,
        objective: Objective,
        steps: int,
        momentum: float,
        start: Tensor,
        penalty: float,
    ) -> None:
        super().__init__(regression.field, [group], objective, steps, momentum)
        self.regression, self.penalty = regression, penalty
        self.carried |= {"image": start, "drawn": start, "dual": torch.zeros_like(start)}

    def step(self, step: int) -> Tensor:
        image, drawn, dual = (self.carried[name] for name in ("image", "drawn", "dual"))
        losses: list[Tensor] = []
        for done in ((step + repeat / IMAGE_STEPS) / self.steps for repeat in range(IMAGE_STEPS)):
            move, loss = self.nesterov_move(image, done, self.penalty * done * (image - drawn + dual))
            image, losses = image + _PIXEL_RATE.at(done) * move, [*losses, loss]
        drawn = self.regression(image + dual, self.descents[-1], step, self.steps)
        self.carried |= {
            "image": image,
            "drawn": drawn,
            "dual": dual + _DUAL_STEP * step / self.steps * (image - drawn),
        }
        return self.objective(drawn, done) if step + 1 == self.steps else losses[0]

import numpy as np
import pytest
import torch
from scipy import signal

from mrirecon.core.errors import DataError
from mrirecon.networks.lpips import LPIPS, load_lpips, published_channel_weights

TORCHVISION_LAYERS = {64: (0, 2), 128: (5, 7), 256: (10, 12, 14), 512: (17, 19, 21, 24, 26, 28)}


@pytest.fixture
def small():
    torch.manual_seed(0)
    measure = LPIPS([torch.rand(channels) for channels in (4, 5, 6, 6, 7)])
    for layer in measure.features:
        if isinstance(layer, torch.nn.Conv2d):
            torch.nn.init.kaiming_normal_(layer.weight)
    return measure


def numpy_features(image, state):
    hidden = ((image.T - [-0.030, -0.088, -0.188]) / [0.458, 0.448, 0.450]).T
    for stage in [(0, 2), (5, 7), (10, 12, 14), (17, 19, 21), (24, 26, 28)]:
        for index in stage:
            padded = np.pad(hidden, [(0, 0), (1, 1), (1, 1)])
            filters = zip(state[f"features.{index}.weight"], state[f"features.{index}.bias"], strict=True)
            hidden = np.maximum([signal.correlate(padded, kernel, "valid")[0] + bias for kernel, bias in filters], 0)
        yield hidden / (np.linalg.norm(hidden, axis=0) + 1e-10)
        rows, columns = hidden.shape[1] // 2, hidden.shape[2] // 2
        hidden = hidden[:, : 2 * rows, : 2 * columns].reshape(len(hidden), rows, 2, columns, 2).max((2, 4))


def test_matches_numpy(small):
    first, second = 2 * torch.rand(2, 2, 3, 19, 34) - 1
    state = {name: tensor.numpy() for name, tensor in small.state_dict().items()}
    stages = zip(numpy_features(first[1].numpy(), state), numpy_features(second[1].numpy(), state), strict=True)
    expected = sum(
        np.einsum("c,cyx->yx", state[f"channel_weights.{stage}"], (one - other) ** 2).mean()
        for stage, (one, other) in enumerate(stages)
    )
    assert small(first, second)[1].item() == pytest.approx(expected, rel=1e-4)
    assert not small(first, first).any()


def test_gradients_are_finite_for_tiny_images_and_silent_features(small):
    small.features[28].bias.fill_(-1e3)
    image = torch.zeros(1, 3, 5, 9, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        distance = small(image, torch.rand(1, 3, 5, 9))
    distance.backward()
    assert distance.dtype == torch.float32
    assert image.grad.isfinite().all() and image.grad.any()
    assert all(parameter.grad is None for parameter in small.parameters())


def test_two_channels_are_refused(small):
    with pytest.raises(ValueError, match="batch, 3, y, x"):
        small(torch.zeros(1, 2, 16, 16), torch.zeros(1, 2, 16, 16))


def test_the_shipped_weights_are_complete():
    weights = published_channel_weights()
    assert [len(vector) for vector in weights] == [64, 128, 256, 512, 512]
    assert all(vector.min() >= 0 and vector.max() > 0 for vector in weights)


def test_the_backbone_comes_from_the_hub_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.hub, "get_dir", lambda: str(tmp_path))
    with pytest.raises(DataError, match=r"could not be fetched .* method\.backbone"):
        load_lpips()
    state, previous = {"classifier.0.bias": torch.zeros(1)}, 3
    for channels, indices in TORCHVISION_LAYERS.items():
        for index in indices:
            state[f"features.{index}.weight"] = torch.tensor(index / 4).half().expand(channels, previous, 3, 3)
            state[f"features.{index}.bias"] = torch.full((channels,), -float(index))
            previous = channels
    (tmp_path / "checkpoints").mkdir()
    torch.save(state, tmp_path / "checkpoints" / "vgg16-397923af.pth")
    for name, parameter in load_lpips().features.named_parameters(prefix="features"):
        assert parameter.dtype == torch.float32
        assert (parameter == state[name]).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"not a checkpoint", "cannot be read"),
        (torch.nn.ReLU(), "cannot be read"),
        ([1, 2], "features.0.weight"),
        ({"features.0.weight": torch.zeros(64, 3, 11, 11)}, r"shape \(64, 3, 3, 3\)"),
    ],
)
def test_a_wrong_file_is_explained(tmp_path, content, message):
    path = tmp_path / "weights.pth"
    if isinstance(content, bytes):
        path.write_bytes(content)
    else:
        torch.save(content, path)
    with pytest.raises(DataError, match=message):
        load_lpips(path)

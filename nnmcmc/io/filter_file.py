"""filter.safetensors: a trained filter's weights. docs/results.md gives the formulas that they enter."""

from pathlib import Path

from safetensors.torch import save
from torch import nn


def write_filter(path: Path, trained: nn.Module, metadata: dict[str, str]) -> None:
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in trained.state_dict().items()}
    path.write_bytes(save(tensors, metadata))

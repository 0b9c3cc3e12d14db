"""GeomLoss's Sinkhorn divergence of images. It runs in an environment of its own: see docs/performance.md."""

import json
import sys
import time

import numpy as np
import torch
from geomloss import sinkhorn_divergence


def run(images: np.ndarray, blur: float, scaling: float) -> tuple[str, float, list[float]]:
    def step(count: int) -> torch.Tensor:
        a, b = torch.tensor(images[:, :count, None] / images[0, 0].size)
        values = sinkhorn_divergence(a.requires_grad_(), b, blur=blur / a.shape[-1], scaling=scaling)
        values.sum().backward()
        return values

    step(1)  # Compilation is not timed.
    times: list[float] = []
    while len(times) < 3 and sum(times) < 2:
        start, values = time.perf_counter(), step(images.shape[1])
        times.append(time.perf_counter() - start)
    return f"GeomLoss, blur = {blur} pixel, scaling = {scaling}", min(times), values.tolist()


if __name__ == "__main__":
    for setting in json.loads(sys.argv[2]):
        print(json.dumps(run(np.load(sys.argv[1]), *setting)))

"""SOAP (Vyas and others, 2024): Adam, in the eigenbasis of each matrix's past gradients.

The features of a view are strongly correlated, which slows plain Adam. torch has no SOAP.
"""

from collections.abc import Iterable

import torch

_MOMENTUM, _MEMORY = 0.9, 0.99
_STEPS_A_BASIS = 20


class _Moments:
    """One parameter's running means. A vector counts as a matrix of one column."""

    def __init__(self, parameter: torch.Tensor) -> None:
        self.parameter = parameter
        self.matrix = parameter.detach().view(len(parameter), -1)
        self.mean, self.square = torch.zeros_like(self.matrix), torch.zeros_like(self.matrix)
        self.products = [torch.zeros(size, size) for size in self.matrix.shape]
        self.bases = [torch.eye(size) for size in self.matrix.shape]

    def step(self, rate: float, count: int) -> None:
        assert self.parameter.grad is not None
        grad, self.parameter.grad = self.parameter.grad.view_as(self.matrix), None
        for product, side in zip(self.products, (grad, grad.T), strict=True):
            product.addmm_(side, side.T, beta=_MEMORY, alpha=1 - _MEMORY)
        left, right = self.bases
        self.mean.lerp_(grad, 1 - _MOMENTUM)
        self.square.lerp_((left.T @ grad @ right).square_(), 1 - _MEMORY)
        size = (self.square / (1 - _MEMORY**count)).sqrt_().add_(1e-9)
        turned = (left.T @ self.mean @ right).div_(size)
        self.matrix.addmm_(left @ turned, right.T, alpha=-rate / (1 - _MOMENTUM**count))
        if count % _STEPS_A_BASIS == 0:
            self.bases = [torch.linalg.eigh(one.double())[1].float() for one in self.products]
            to_left, to_right = (self.bases[0].T @ left) ** 2, (right.T @ self.bases[1]) ** 2
            self.square = to_left @ self.square @ to_right


class Soap:
    def __init__(self, parameters: Iterable[torch.Tensor]) -> None:
        self._moments, self._count = [*map(_Moments, parameters)], 0

    def step(self, rate: float) -> None:
        """Follow the gradients, and clear them."""
        self._count += 1
        for moments in self._moments:
            moments.step(rate, self._count)

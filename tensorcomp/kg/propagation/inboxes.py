"""The sum of the messages that each node has received, with gradients.

Autograd would copy all the sums at every layer, and keep every message. Here the sums change in place, and so do their
slopes on the way back. An empty tensor, the token, goes through each operation so that autograd undoes them in order.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from tensorcomp.kernels import Picked, add_products


class Inboxes:
    """A vector for each node, which starts at zero. There is room for `capacity` nodes."""

    def __init__(self, capacity: int, width: int, like: Tensor) -> None:
        self._tables = _Tables(like.new_empty(capacity, width))
        self._token = like.new_empty(0)

    @property
    def sums(self) -> Tensor:
        """The vectors of the nodes so far, without gradients."""
        return self._tables.room[: self._tables.count]

    def send(self, nodes: Tensor, states: Picked, links: Picked, count: int) -> None:
        """Add the product of a state and a link to each of the `nodes`, of which there are now `count` in all."""
        self._tables.room[self._tables.count : count] = 0
        self._tables.count = count
        self._token = _Send.apply(self._token, self._tables, nodes, *states, *links)

    def read(self, nodes: Tensor) -> Tensor:
        """Return the vectors of the `nodes`, with one more dimension than they have."""
        return _Read.apply(self._token, self._tables, nodes.view(-1)).view(*nodes.shape, -1)

    def project(self, direction: Tensor) -> Tensor:
        """Return the dot product of every node's vector with a `direction`. Nothing may be sent afterwards."""
        return _Project.apply(self._token, self._tables, direction)

    def close(self, result: Tensor) -> Tensor:
        """Return the one `result` that all gradients come through, so that each backward pass begins afresh."""
        return _Close.apply(self._tables, result)


class _Tables:
    """The memory that the operations share. It is apart from the token, which would close a cycle of references."""

    def __init__(self, room: Tensor) -> None:
        self.room = room
        self.count = 0
        self.slopes = room[:0]  # of the sums, from the operations that have been undone so far


class _Send(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        token: Tensor,
        tables: _Tables,
        nodes: Tensor,
        states: Tensor,
        senders: Tensor,
        links: Tensor,
        kinds: Tensor,
    ) -> Tensor:
        add_products(Picked(tables.room, nodes), Picked(states, senders), Picked(links, kinds))
        ctx.tables = tables
        ctx.save_for_backward(nodes, states, senders, links, kinds)
        return token.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, token: Tensor) -> tuple[Tensor | None, ...]:
        nodes, states, senders, links, kinds = ctx.saved_tensors
        received = Picked(ctx.tables.slopes, nodes)
        state_slopes, link_slopes = states.new_zeros(states.shape), links.new_zeros(links.shape)
        add_products(Picked(state_slopes, senders), received, Picked(links, kinds))
        add_products(Picked(link_slopes, kinds), received, Picked(states, senders))
        return token, None, None, state_slopes, None, link_slopes, None


class _Read(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, token: Tensor, tables: _Tables, nodes: Tensor) -> Tensor:
        ctx.tables = tables
        ctx.save_for_backward(nodes)
        return tables.room.index_select(0, nodes)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, slopes: Tensor) -> tuple[Tensor | None, ...]:
        (nodes,) = ctx.saved_tensors
        each = Picked(slopes.contiguous(), torch.arange(len(nodes), device=nodes.device))
        ones = Picked(slopes.new_ones(1, slopes.shape[1]), torch.zeros_like(nodes))
        add_products(Picked(ctx.tables.slopes, nodes), each, ones)
        return slopes.new_empty(0), None, None


class _Project(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, token: Tensor, tables: _Tables, direction: Tensor) -> Tensor:
        ctx.tables = tables
        ctx.save_for_backward(direction)
        return tables.room[: tables.count] @ direction

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, slopes: Tensor) -> tuple[Tensor | None, ...]:
        (direction,) = ctx.saved_tensors
        ctx.tables.slopes.addcmul_(slopes[:, None], direction)
        return slopes.new_empty(0), None, slopes @ ctx.tables.room[: ctx.tables.count]


class _Close(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tables: _Tables, result: Tensor) -> Tensor:
        ctx.tables = tables
        return result.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, slopes: Tensor) -> tuple[Tensor | None, ...]:
        ctx.tables.slopes = torch.zeros_like(ctx.tables.room[: ctx.tables.count])
        return None, slopes

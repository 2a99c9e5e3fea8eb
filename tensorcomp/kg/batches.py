"""The facts and the rival entities of one training step."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.kg.scorers import HEAD, RELATION, TAIL, TIME, Embeddings


class Batch(NamedTuple):
    """Each triple and its reciprocal, with subjects and objects as places in `rows`."""

    rows: Tensor  # of the table of entities
    first_candidate: int  # the rows from here on are the rivals in each softmax
    log_weights: Tensor  # of the entities that each candidate stands for
    subjects: Tensor
    relations: Tensor
    objects: Tensor
    periods: Tensor | None


def draw_batch(model: Embeddings, triples: Tensor, samples: int, generator: torch.Generator) -> Batch:
    """The batch's own entities are exact in the softmax's sum, and a uniform sample stands for all the others."""
    count = len(model.entities) - model.first_object
    heads, relations, tails = triples[:, HEAD], triples[:, RELATION], triples[:, TAIL]
    own, subjects = torch.cat([heads, tails]).unique(return_inverse=True)
    if count <= 2 * samples:
        drawn = torch.arange(count, device=triples.device)
    else:
        drawn = torch.randint(count, (samples,), generator=generator, device="cpu").unique().to(triples.device)
    drawn = drawn[~torch.isin(drawn, own)]
    log_weights = model.entities.new_zeros(len(own) + len(drawn))
    log_weights[len(own) :] = math.log((count - len(own)) / len(drawn)) if len(drawn) else 0
    apart = own[: len(own) * bool(model.first_object)]  # CP's subjects have rows of their own
    rows = torch.cat([apart, own + model.first_object, drawn + model.first_object])
    relations = torch.cat([relations, relations + len(model.relations) // 2])
    objects = subjects.roll(len(triples)) + len(apart)
    periods = model.periods_of(triples[:, TIME]).repeat(2) if model.times else None
    return Batch(rows, len(apart), log_weights, subjects, relations, objects, periods)

"""A fitted link predictor: a torch module that answers by label."""

import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from tensorcomp.kg import ranking, storage
from tensorcomp.kg.blend import Blend
from tensorcomp.kg.graph import Graph, Numbering, Triples, parse_time
from tensorcomp.kg.packed import PackedScorer
from tensorcomp.kg.propagation.explaining import explain_answer
from tensorcomp.kg.propagation.network import Network
from tensorcomp.kg.scorers import HEAD, RELATION, TAIL, TIME, Completed, Embeddings
from tensorcomp.kg.storage import MODEL_FILE, AnyScorer, KnownFacts
from tensorcomp.kg.summary import Summary
from tensorcomp.observations.axes import format_label
from tensorcomp.support.devices import compute_exactly
from tensorcomp.support.errors import require_flag, require_integer

Ranked = list[tuple[str, float]]
Fact = tuple[str, str, str]


class Model(PackedScorer):
    """A link predictor, from `fit` or `load_model`. It answers by label, and for one of its `times` if it has any.

    It is a torch module, and calling it is `score`.

    Attributes:
        entities, relations, times: their labels.
        summary: how it was fitted: `solver`, `settings`, `status`, `seconds`, `valid_mrr`, `history` and `parameters`.

    Example:
        >>> graph = tc.kg.load([(number, "precedes", number + step) for number in range(20) for step in (1, 2, 3)])
        >>> predictor = tc.kg.fit(graph, tc.kg.N3(rank=4, max_epochs=2))
        >>> predictor.relations, predictor.summary.solver
        (('precedes',), 'N3')
    """

    def __init__(
        self,
        entities: tuple[str, ...],
        relations: tuple[str, ...],
        summary: Summary,
        _scorer: AnyScorer,
        _known: Tensor,  # the facts that it was fitted to
        times: tuple[str, ...] = (),
    ) -> None:
        super().__init__(entities, relations, times, _scorer, _known)
        self.summary = replace(summary, parameters=sum(each.numel() for each in self.parameters()))

    @property
    def entity_embeddings(self) -> Tensor:
        """A row for each entity, which is complex for ComplEx. For CP it has the head's vector, and then the tail's."""
        embeddings = self._get_embeddings()
        if embeddings.complex:
            return torch.view_as_complex(embeddings.entities.unflatten(1, (-1, 2)))
        return torch.cat(embeddings.entities.chunk(2), 1)

    @property
    def relation_embeddings(self) -> Tensor:
        """A row for each relation, which is complex for ComplEx. Those of the reciprocal relations are left out."""
        embeddings = self._get_embeddings()
        rows = embeddings.relations[: len(self.relations)]
        return torch.view_as_complex(rows.unflatten(1, (-1, 2))) if embeddings.complex else rows

    @compute_exactly
    def score(self, triples: Any) -> Tensor:
        """Score facts that are given by their numbers. Higher is likelier.

        A score is that of the tail, given the head and the relation. Gradients reach plain embeddings. A model with
        paths or messages would keep a number for every entity, so it gives gradients only after `requires_grad_()`.

        Args:
            triples: integers of shape (count, 3), such as `graph.test`; or (count, 4) with times.

        Returns:
            The scores, of shape (count,), on the model's device.

        Raises:
            TypeError: if the triples are not integers.
            ValueError: if their shape is wrong, or a number is out of range.

        Example:
            >>> graph = tc.kg.Graph.from_triples([("Ann", "knows", "Bob"), ("Bob", "likes", "Cy")], [])
            >>> predictor = tc.kg.fit(graph, tc.kg.N3(rank=4, strength=0.01, max_epochs=20))
            >>> predictor.score(graph.train).shape
            torch.Size([2])
        """
        scorer, sizes = self._scorer, [len(each) for each in self._numbers[: 4 if self.times else 3]]
        triples = ranking.convert_numbers(triples, "triples", scorer.device)
        if triples.shape[1:] != (len(sizes),):
            raise ValueError(f"triples must have the shape (count, {len(sizes)}), got {tuple(triples.shape)}")
        if (wrong := ((triples < 0) | (triples >= triples.new_tensor(sizes))).any(1)).any():
            raise ValueError(f"the triple {triples[wrong][0].tolist()} must have numbers from 0 to below {sizes}")
        if len(triples) == 0:
            return next(self.parameters()).new_zeros(0)
        return ranking.score_candidates(scorer, triples, TAIL, triples[:, TAIL, None], sizes[TAIL])[:, 0]

    @compute_exactly
    def top_tails(self, head: Any, relation: Any, k: int = 10, *, new: bool = False, time: Any = None) -> Ranked:
        """Find the likeliest tails of a head and a relation.

        Args:
            head, relation: their labels.
            k: the most answers to give.
            new: whether to leave out the answers that are in the training triples.
            time: the time of the fact. It is needed if the model's facts have times, and refused otherwise.

        Returns:
            Pairs of a label and its score, likeliest first.

        Raises:
            ValueError: if a label is unknown, or `time` does not suit the model.

        Example:
            >>> graph = tc.kg.Graph.from_triples([("Ann", "knows", "Bob"), ("Bob", "likes", "Cy")], [])
            >>> predictor = tc.kg.fit(graph, tc.kg.N3(rank=4, strength=0.01, max_epochs=20))
            >>> predictor.top_tails("Ann", "knows", k=1)
            [('Bob', ...)]
        """
        return self._find_likeliest((head, relation, None, time), TAIL, k, new)

    @compute_exactly
    def top_heads(self, relation: Any, tail: Any, k: int = 10, *, new: bool = False, time: Any = None) -> Ranked:
        """Find the likeliest heads of a relation and a tail.

        Args:
            relation, tail: their labels.
            k, new, time: as for `top_tails`.

        Returns:
            Pairs of a label and its score, likeliest first.

        Raises:
            ValueError: if a label is unknown, or `time` does not suit the model.

        Example:
            >>> graph = tc.kg.Graph.from_triples([("Ann", "knows", "Bob"), ("Bob", "likes", "Cy")], [])
            >>> predictor = tc.kg.fit(graph, tc.kg.N3(rank=4, strength=0.01, max_epochs=20))
            >>> predictor.top_heads("knows", "Bob", k=1)
            [('Ann', ...)]
        """
        return self._find_likeliest((None, relation, tail, time), HEAD, k, new)

    @compute_exactly
    def top_relations(self, head: Any, tail: Any, k: int = 10, *, new: bool = False, time: Any = None) -> Ranked:
        """Find the likeliest relations from a head to a tail.

        Args:
            head, tail: their labels.
            k, new, time: as for `top_tails`.

        Returns:
            Pairs of a label and its score, likeliest first.

        Raises:
            ValueError: if a label is unknown, or `time` does not suit the model.

        Example:
            >>> graph = tc.kg.Graph.from_triples([("Ann", "knows", "Bob"), ("Bob", "likes", "Cy")], [])
            >>> predictor = tc.kg.fit(graph, tc.kg.N3(rank=4, strength=0.01, relation_weight=1, max_epochs=20))
            >>> predictor.top_relations("Bob", "Cy", k=1)
            [('likes', ...)]
        """
        return self._find_likeliest((head, None, tail, time), RELATION, k, new)

    @compute_exactly
    def top_times(self, head: Any, relation: Any, tail: Any, k: int = 10, *, new: bool = False) -> Ranked:
        """Find the likeliest times of a fact.

        Args:
            head, relation, tail: their labels.
            k, new: as for `top_tails`.

        Returns:
            Pairs of a time's label and its score, likeliest first.

        Raises:
            ValueError: if a label is unknown, or the model's facts have no times.

        Example:
            >>> graph = tc.kg.Graph.from_triples([("Ann", "meets", "Bob", 2020), ("Ann", "meets", "Cy", 2021)], [])
            >>> predictor = tc.kg.fit(graph, tc.kg.N3(rank=4, strength=0.01, max_epochs=20))
            >>> predictor.top_times("Ann", "meets", "Cy", k=1)
            [('2021', ...)]
        """
        return self._find_likeliest((head, relation, tail, None), TIME, k, new)

    @compute_exactly
    @torch.no_grad()
    def explain(self, head: Any, relation: Any, tail: Any, k: int = 3) -> list[tuple[list[Fact], float]]:
        """Find the paths by which messages support a fact. The fact itself is never one of them.

        Args:
            head, relation, tail: their labels.
            k: the most paths to give.

        Returns:
            Pairs of a path and the score that it alone would earn the tail, best first. A path is a list of known
            facts, from the head to the tail. There is none if no message reached the tail.

        Raises:
            ValueError: if a label is unknown, or the model was fitted without `Propagation`.

        Example:
            >>> graph = tc.kg.Graph.from_triples([("Ann", "knows", "Bob"), ("Bob", "likes", "Cy")], [])
            >>> predictor = tc.kg.fit(graph, tc.kg.Propagation(layers=2, max_epochs=1))
            >>> predictor.explain("Ann", "likes", "Cy")
            [([('Ann', 'knows', 'Bob'), ('Bob', 'likes', 'Cy')], ...)]
        """
        require_integer("k", k, at_least=1)
        network = self._get_network("explain")
        numbers = [self._find_number(format_label(label), place) for place, label in enumerate((head, relation, tail))]
        found = explain_answer(network, torch.tensor(numbers, device=network.device))[:k]
        return [(_label_facts(self, facts), score) for facts, score in found]

    def with_facts(self, facts: Triples | Graph, *, keep: bool = True) -> "Model":
        """Give the model more facts to reason from, with no fit. They may have new entities.

        Embeddings know nothing of those, so of a blend only the message passing is kept.

        Args:
            facts: triples of labels; or a `Graph`, of which the training facts and all the entities are taken.
            keep: whether the model's own facts and entities stay. Pass False for a graph of its own.

        Returns:
            A new model. Its new entities come after any that it keeps.

        Raises:
            ValueError: if a relation is new, a fact is not a triple, or the model was fitted without `Propagation`.

        Example:
            >>> graph = tc.kg.Graph.from_triples([("Ann", "knows", "Bob"), ("Bob", "likes", "Cy")], [])
            >>> predictor = tc.kg.fit(graph, tc.kg.Propagation(layers=2, max_epochs=1))
            >>> predictor.with_facts([("Di", "knows", "Bob")]).entities
            ('Ann', 'Bob', 'Cy', 'Di')
        """
        require_flag("keep", keep)
        network = self._get_network("with_facts")
        labels = list(self.entities) if keep else []
        if isinstance(facts, Graph) and facts.times:
            raise ValueError("Propagation takes no facts with times")
        if isinstance(facts, Graph):
            labels, facts = [*labels, *facts.entities], _label_facts(facts, facts.train)
        entities = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        numbering = Numbering(entities, dict(self._numbers[RELATION]), width=3)
        known = numbering.number_facts("facts", facts).to(network.device)
        for label in numbering.relations:
            self._find_number(label, RELATION)
        if keep:
            known = torch.cat([self._known, known])
        if len(known) == 0:
            raise ValueError("there are no facts to reason from")
        settings = self.summary.settings.get("propagation", self.summary.settings)
        summary = replace(self.summary, solver="Propagation", settings=settings, valid_mrr=None)
        return Model(tuple(entities), self.relations, summary, network, known)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a safetensors file for `load_model`. The file appears whole or not at all.

        Args:
            path: the file to write.

        Example:
            >>> graph = tc.kg.Graph.from_triples([("Ann", "knows", "Bob")], [])
            >>> tc.kg.fit(graph, tc.kg.N3(strength=0.01, max_epochs=1)).save("links.safetensors")
        """
        scorer, tensors = storage.describe_scorer(self._scorer)
        labels = {"entities": self.entities, "relations": self.relations, "times": self.times}
        description = labels | {"summary": asdict(self.summary), "scorer": scorer}
        MODEL_FILE.write(path, description, tensors | {"known": self._known.int()})

    def __repr__(self) -> str:
        return (
            f"Model({len(self.entities):,} entities, {len(self.relations):,} relations, solver={self.summary.solver})"
        )

    def _get_embeddings(self) -> Embeddings:
        scorer = self._scorer
        if isinstance(scorer, Network | Completed):
            raise ValueError(f"a model of {self.summary.solver} has no embeddings. Fit N3.")
        return scorer.embeddings if isinstance(scorer, Blend) else scorer

    def _get_network(self, purpose: str) -> Network:
        scorer = self._scorer
        network = scorer.network if isinstance(scorer, Blend) else scorer
        if not isinstance(network, Network):
            raise ValueError(
                f"{purpose} needs a model that was fitted with Propagation, not {self.summary.solver} alone"
            )
        return network

    @cached_property
    def _numbers(self) -> tuple[dict[str, int], ...]:
        """The number of each label, for each of the four columns of a fact."""
        entities, relations, times = (
            dict(zip(each, range(len(each)), strict=True)) for each in (self.entities, self.relations, self.times)
        )
        return entities, relations, entities, times

    @torch.no_grad()
    def _find_likeliest(self, labels: Sequence[Any], column: int, k: int, new: bool) -> Ranked:
        """Return the `k` likeliest labels for one `column` of a fact, whose other columns have these `labels`."""
        require_integer("k", k, at_least=1)
        timed = column == TIME or labels[TIME] is not None
        if timed and not self.times:
            raise ValueError("this model was fitted to facts with no times")
        if self.times and not timed:
            raise ValueError(f"this model's facts have times, so it needs one, such as time={self.times[-1]!r}")
        given = enumerate(labels if timed else labels[:TIME])
        numbers = [0 if place == column else self._find_number(format_label(label), place) for place, label in given]
        triple = self._known.new_tensor([numbers])
        scores = self._scorer.score(triple, column)[0]
        order = scores.argsort(descending=True, stable=True)
        if new:
            matches = (self._known == triple).index_fill_(1, triple.new_tensor([column]), True).all(1)
            order = order[~torch.isin(order, self._known[matches, column])]
        names = (self.entities, self.relations, self.entities, self.times)[column]
        return list(zip([names[number] for number in order[:k].tolist()], scores[order[:k]].tolist(), strict=True))

    def _find_number(self, label: str, column: int) -> int:
        """Return the number of a label in this `column`, or raise a ValueError that suggests another label."""
        known = self._numbers[column]
        if column == TIME and label not in known:
            label = format_label(parse_time(label))
        if label in known:
            return known[label]
        if column == TIME:
            raise ValueError(f"no fact has the time {label!r}. The times run from {self.times[0]} to {self.times[-1]}.")
        hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(label, known, 1))
        raise ValueError(f"there is no {'relation' if column == RELATION else 'entity'} {label!r}.{hint}")


def load_model(path: str | os.PathLike[str]) -> Model:
    """Load a link predictor.

    Args:
        path: a file that `Model.save` wrote.

    Returns:
        The model, on the CPU.

    Raises:
        ValueError: if the file is damaged, or holds something else.

    Example:
        >>> graph = tc.kg.Graph.from_triples([("Ann", "knows", "Bob")], [])
        >>> tc.kg.fit(graph, tc.kg.N3(strength=0.01, max_epochs=1)).save("links.safetensors")
        >>> tc.kg.load_model("links.safetensors").entities
        ('Ann', 'Bob')
    """
    with MODEL_FILE.open_contents(path) as (description, tensors):
        known = tensors["known"].long()
        entities, relations = tuple(description["entities"]), tuple(description["relations"])
        summary = Summary.from_fields(description["summary"])
        scorer = storage.restore_scorer(
            description["scorer"], tensors, KnownFacts(known, len(entities), len(relations))
        )
        return Model(entities, relations, summary, scorer, known, tuple(description.get("times", ())))


def get_scorer(model: Model) -> AnyScorer:
    """Return the scorer of a model, which works on numbers in place of labels."""
    return model._scorer


def find_label_numbers(model: Model, labels: Sequence[str], column: int) -> Tensor:
    """Return the model's number for each of the `labels` of one column."""
    return torch.tensor([model._find_number(label, column) for label in labels], device=model._known.device)


def _label_facts(owner: Model | Graph, facts: Tensor) -> list[Fact]:
    entities, relations = owner.entities, owner.relations
    return [(entities[fact[HEAD]], relations[fact[RELATION]], entities[fact[TAIL]]) for fact in facts.tolist()]

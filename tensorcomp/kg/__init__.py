"""Link prediction in knowledge graphs. See docs/knowledge-graphs.md."""

from tensorcomp.kg.files import load
from tensorcomp.kg.fitting import fit
from tensorcomp.kg.graph import Graph
from tensorcomp.kg.model import Model, evaluate, load_model
from tensorcomp.kg.n3 import N3

__all__ = ["N3", "Graph", "Model", "evaluate", "fit", "load", "load_model"]

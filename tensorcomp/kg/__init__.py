"""Link prediction in knowledge graphs. See docs/knowledge-graphs.md."""

from tensorcomp.kg.evaluation import evaluate
from tensorcomp.kg.files import load
from tensorcomp.kg.fitting import fit
from tensorcomp.kg.graph import Graph
from tensorcomp.kg.model import Model, load_model
from tensorcomp.kg.n3 import N3
from tensorcomp.kg.propagation.solver import Propagation

__all__ = ["N3", "Graph", "Model", "Propagation", "evaluate", "fit", "load", "load_model"]

"""The papers' public data sets by name, and generated ones. See docs/experiments.md."""

from tensorcomp.datasets.generated import kinetic as kinetic
from tensorcomp.datasets.generated import synthetic as synthetic
from tensorcomp.datasets.named import load

__all__ = ["load"]

"""A PyTorch toolkit for tensor completion."""

from tensorcomp.support.extras import pause_collector as _pause_collector

with _pause_collector():
    from tensorcomp import (
        datasets,
        distributed,
        extend,
        graphs,
        integrations,
        kg,
        losses,
        metrics,
        multitask,
        nn,
        regularizers,
        report,
    )
    from tensorcomp.completion import complete
    from tensorcomp.decomposition import decompose
    from tensorcomp.io import read
    from tensorcomp.models import Model, load
    from tensorcomp.observations import Observations
    from tensorcomp.planning.auto import Auto
    from tensorcomp.pooling import pool
    from tensorcomp.robust import robust_pca
    from tensorcomp.solvers import ADMM, GCG, GHOI, NORT, CoreNORT, FaNCL, SymmetricGD, VariationalCP
    from tensorcomp.splitting import split
    from tensorcomp.support.errors import ConvergenceWarning, DataWarning

__all__ = [
    "ADMM",
    "GCG",
    "GHOI",
    "NORT",
    "Auto",
    "ConvergenceWarning",
    "CoreNORT",
    "DataWarning",
    "FaNCL",
    "Model",
    "Observations",
    "SymmetricGD",
    "VariationalCP",
    "complete",
    "datasets",
    "decompose",
    "distributed",
    "extend",
    "graphs",
    "integrations",
    "kg",
    "load",
    "losses",
    "metrics",
    "multitask",
    "nn",
    "pool",
    "read",
    "regularizers",
    "report",
    "robust_pca",
    "split",
]

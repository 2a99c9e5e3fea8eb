from benchmarks import links
from benchmarks import nort as nort_benchmarks
from benchmarks.harness import main
from papers import fancl, gcg, ghoi, losses, nort, symmetric

main(
    "Rerun the papers' experiments, and print Markdown tables.",
    {
        "nort-synthetic": nort_benchmarks.synthetic,
        "nort-regularizers": nort.regularizers,
        "nort-image": nort.image,
        "nort-graphs": links.relations_among_500,
        "nort-video": losses.video,
        "nort-climate": losses.climate,
        "fancl-synthetic": fancl.synthetic,
        "fancl-speed": fancl.against_full_svd,
        "fancl-sparse": fancl.very_sparse,
        "fancl-ratings": fancl.ratings,
        "fancl-rpca": fancl.robust_pca,
        "fancl-video": fancl.video,
        "ghoi-synthetic": ghoi.high_orders,
        "ghoi-bound": ghoi.rank_bound,
        "ghoi-phases": ghoi.phases,
        "ghoi-faces": ghoi.faces,
        "gcg-synthetic": gcg.against_als,
        "gcg-large": gcg.large,
        "gcg-multitask": gcg.multitask,
        "gcg-amino": gcg.amino,
        "symmetric-convergence": symmetric.convergence,
        "symmetric-success": symmetric.success,
        "symmetric-noise": symmetric.noise,
        "outliers": losses.planted_outliers,
        "links": losses.links,
        "kriging": losses.kriging,
    },
)

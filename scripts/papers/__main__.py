from benchmarks import links
from benchmarks.harness import main
from papers import fancl, gcg, ghoi, losses, nort, symmetric

main(
    "Rerun the papers' experiments, and print Markdown tables.",
    {
        "nort-regularizers": nort.regularizers,
        "nort-image": nort.image,
        "nort-graphs": links.relations_among_500,
        "nort-video": losses.video,
        "nort-climate": losses.climate,
        "fancl-speed": fancl.against_full_svd,
        "fancl-rpca": fancl.robust_pca,
        "fancl-video": fancl.video,
        "ghoi-synthetic": ghoi.high_orders,
        "ghoi-phases": ghoi.phases,
        "ghoi-faces": ghoi.faces,
        "gcg-als": gcg.run_als,
        "gcg-large": gcg.large,
        "gcg-multitask": gcg.multitask,
        "gcg-amino": gcg.amino,
        "symmetric-convergence": symmetric.convergence,
        "symmetric-success": symmetric.success,
        "outliers": losses.planted_outliers,
        "links": losses.links,
        "kriging": losses.kriging,
    },
)

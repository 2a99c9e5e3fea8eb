from benchmarks import ablation, accuracy, fields, files, kernels, links, nort, speed, spikes, suggestions
from benchmarks.harness import main

main(
    "Measure tensorcomp beside its peers, and print Markdown tables.",
    {
        "automatic": accuracy.with_no_options,
        "further": accuracy.further_data,
        "fields": fields.beside_their_tools,
        "spikes": spikes.with_spikes,
        "suggestions": suggestions.beside_implicit,
        "effort": accuracy.by_effort,
        "ablation": ablation.gains,
        "field-ablation": ablation.gains_in_fields,
        "synthetic": nort.synthetic,
        "iteration": nort.iteration,
        "memory": nort.large_tensor,
        "real": accuracy.by_solver,
        "kernels": kernels.back_ends,
        "speed": speed.time_to_error,
        "sweeps": speed.sweeps,
        "sparsest": speed.sparsest,
        "growth": kernels.growth,
        "fit-memory": speed.whole_fits,
        "gpu": kernels.on_gpu,
        "graphs": links.with_no_options,
        "graph-seeds": links.over_seeds,
        "pykeen": links.against_pykeen,
        "reading": files.reading,
        "start-up": files.starting,
    },
)

"""Opening a run's data, with the entries that it fits, those that it validates on, and those that it is tested on."""

from dataclasses import replace

import torch

from tensorcomp import kg
from tensorcomp.cli import config
from tensorcomp.cli.config import Options, to_path
from tensorcomp.datasets import named
from tensorcomp.io.matching import read_matched
from tensorcomp.io.source import Source, advise_for_command_line
from tensorcomp.kg.files import load_files, parse_reading
from tensorcomp.observations import Observations, Pattern, assemble, select_entries
from tensorcomp.planning.scoring import mark_within
from tensorcomp.splitting import split

SPLIT_FILES = ("valid", "test")


def open_source(options: Options) -> Source:
    """Read or generate the data, and split them as the options `split`, `dataset.test` and `dataset.valid` say."""
    dataset, shares = _get_dataset_options(options), options["split"]
    _check_split(options)
    with advise_for_command_line():
        source: Source = config.build_object(dataset)
        reading = {name: value for name, value in dataset.items() if name not in ("_target_", "path")}
        for part in SPLIT_FILES:
            if (path := options["dataset"][part]) is not None:
                source = _add_file(
                    source, part, read_matched(to_path(path), source, reading if "path" in dataset else {})
                )
    pattern = {name: shares[name] for name in ("pattern", "seed", "mode", "block")}
    if shares["hide"] is not None:
        data, test = split(source.whole or source.data, shares["hide"], **pattern)
        note = f"{test.count:,} entries are hidden for testing, with the pattern {shares['pattern']}"
        source = replace(source, data=data, test=test, notes=(*source.notes, note))
    elif source.test is not None and source.whole is not None:
        source = replace(source, notes=(*source.notes, f"{source.test.count:,} entries are hidden for testing"))
    if shares["valid"] is not None:
        known = source.data.count + (source.test.count if shares["hide"] is not None and source.test else 0)
        data, valid = split(source.data, shares["valid"] * known / source.data.count, **pattern)
        source = replace(source, data=data, valid=valid, notes=(*source.notes, f"{valid.count:,} are for validation"))
    return source


def open_graph(options: Options) -> tuple[kg.Graph, list[str]]:
    """Read a graph with its splits. Return it, and notes on it."""
    dataset, shares, notes = options["dataset"], options["split"], []
    _check_split(options)
    if shares["pattern"] != "scattered" or any(shares[name] is not None for name in ("valid", "mode", "block")):
        raise ValueError("a graph takes only split.hide and split.seed, since its facts are hidden one by one")
    files = {part: to_path(dataset[part]) for part in SPLIT_FILES if dataset[part] is not None}
    if "name" in dataset and files:
        raise ValueError(f"{dataset['name']} has its own split. For files of your own, use dataset=kg.")
    if "name" in dataset:
        graph = named.load(dataset["name"], dataset["folder"])
        notes.append(named.describe_origin(dataset["name"]))
    else:
        seed = options["seed"] if shares["hide"] is None else shares["seed"]
        with advise_for_command_line():
            reading = parse_reading(*(dataset.get(name) for name in ("encoding", "columns", "header", "delimiter")))
            graph = load_files(to_path(dataset["path"]), files, seed, reading)
        notes += graph.notes
    assert isinstance(graph, kg.Graph)
    if shares["hide"] is None:
        return graph, notes
    return _hide_facts(graph, shares["hide"], shares["seed"]), notes


def select_known(entries: Observations | None, data: Observations) -> Observations | None:
    """Return those of the entries whose labels the `data` have, in the data's shape."""
    if entries is None or entries.shape == data.shape:
        return entries
    known = select_entries(entries, mark_within(entries, data.shape))
    return assemble(Pattern(known.indices, data.shape, None, data.axes), known.values, known.weights)


def _get_dataset_options(options: Options) -> Options:
    return {name: value for name, value in options["dataset"].items() if name not in SPLIT_FILES}


def _check_split(options: Options) -> None:
    shares = options["split"]
    for share, part in (("hide", "test"), ("valid", "valid")):
        if shares[share] is not None and options["dataset"][part] is not None:
            raise ValueError(f"give split.{share} or dataset.{part}, not both")
    if shares["hide"] is None and shares["valid"] is None:
        if shares["pattern"] != "scattered" or shares["mode"] is not None or shares["block"] is not None:
            raise ValueError("the pattern of a split needs a share to hide, such as split.hide=0.2")
        return
    given = [shares[name] for name in ("hide", "valid") if shares[name] is not None]
    if not all(isinstance(share, float) and share > 0 for share in given) or sum(given) >= 1:
        raise ValueError(f"split.hide and split.valid are shares that leave entries to fit, such as 0.2, got {given}")


def _add_file(source: Source, part: str, entries: Observations) -> Source:
    """Return the source with the entries of a file as its "test" or its "valid"."""
    known = select_known(entries, source.data)
    assert known is not None
    note = f"{part} file: {entries.count:,} entries"
    if new := entries.count - known.count:
        fate = "are predicted from the mean slice" if part == "test" else "are not used"
        note += f", of which {new:,} have labels that the data lack, and {fate}"
    source = replace(source, notes=(*source.notes, note))
    if part == "test":
        return replace(source, test=entries, whole=None)
    return replace(source, valid=known)


def _hide_facts(graph: kg.Graph, hide: float, seed: int) -> kg.Graph:
    """Return the graph with this share of all its facts as the test. The validation facts stay."""
    facts = torch.cat([graph.train, graph.test]).unique(dim=0)
    order = torch.randperm(len(facts), generator=torch.Generator("cpu").manual_seed(seed), device="cpu")
    count = max(round(hide * (len(facts) + len(graph.valid))), 1)
    return replace(graph, train=facts[order[count:]], test=facts[order[:count]])

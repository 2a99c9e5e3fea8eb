"""Bringing the description of a model of format versions 1 to 3 up to version 4.

Those files have no link and no structure. Both follow from what they do hold: flags, the parts that only one kind of
data had, and the wording of the notes, which is frozen here as those versions wrote it.
"""

from typing import Any

from torch import Tensor

from tensorcomp.losses import Loss
from tensorcomp.models.calibration import Calibration
from tensorcomp.support.packing import pack, parse_setting, unpack

# A description, or a part of one, as it comes from JSON.
Plain = dict[str, Any]

# Each kind of data had its own number of gap features.
PICTURE_FEATURES = 3
SERIES_FEATURES = 7


def upgrade_model(description: Plain, tensors: dict[str, Tensor]) -> None:
    """Change the description of an earlier model, and its tensors, in place to those of version 4."""
    summary, scaling = description["summary"], description["scaling"]
    if "spread" not in description:  # version 1 kept no residuals
        form = unpack(description["layout"], tensors)
        deviation = (summary["valid_error"] or summary["train_error"]) / scaling["scale"]
        description["spread"], own = pack(Calibration.normal(form.shape, deviation, form.like), "spread")
        tensors |= own
    description["link"] = _describe_link(scaling)
    description["structure"] = _describe_structure(description, tensors)
    if description.get("coding"):
        _upgrade_coding(description["coding"]["fields"], tensors)
    for axis in description.get("axes", ()):
        if "variables" in axis:
            axis["variables"] = [_tag(f"kind.{kind}", levels=levels) for kind, levels in axis["variables"]]

    notes = " ".join(summary.get("notes", ()))
    summary["structure"] = description["structure"]["form"].removeprefix("structure.")
    summary["found_structure"] = "Found no structure" not in notes
    summary["in_deviations"] = "has units of its own, so errors are in its standard deviations" in notes
    if summary["in_deviations"]:
        summary["variable_mode"] = [axis["kind"] for axis in description["axes"]].index("variable")


def _describe_link(scaling: Plain) -> Plain:
    fields = {name: scaling.get(name) for name in ("offset", "scale", "low", "high")}
    fields["dtype"] = {"dtype": scaling["dtype"]}
    if scaling.get("labels"):
        return _tag("link.logit", **fields)
    if scaling.get("root"):
        return _tag("link.root", lift=scaling.get("lift", 0.0), **fields)
    return _tag("link.identity", **fields)


def _describe_structure(description: Plain, tensors: dict[str, Tensor]) -> Plain:
    """Return the structure that the methods in the model's blend were made for."""
    summary = description["summary"]
    if summary.get("measure") == "miss rate":
        weight = parse_setting(summary["settings"]["loss"], Loss).weight
        return _tag("structure.positive-only", weight=weight, ridge=summary["settings"]["ridge"])

    local = unpack(description["spread"], tensors).local
    features, modes = (0, ()) if local is None else (len(local.slopes), local.ordered_modes)
    unobserved = description.get("unobserved")
    if unobserved is not None:
        modes = [mode for mode, size in enumerate(unpack(unobserved, tensors).shape) if size > 1]
    if unobserved is not None or (features == PICTURE_FEATURES and modes):
        return _tag("structure.picture", plane=list(modes), unobserved=unobserved)

    records = _tag("structure.records", rows=description.get("rows"))
    if features == SERIES_FEATURES and modes:
        steps = description["spread"]["fields"]["local"]["fields"]["places"][0]
        within = modes[1] if len(modes) > 1 else None
        length = int(local.places[0].max()) + 1
        if within is not None:
            length *= len(local.places[1])
        time = _tag("series.timeline", mode=modes[0], length=length, within=within)
        return _tag("structure.series", time=time, steps=steps, records=records if description.get("rows") else None)
    if description.get("rows") or any(trial["method"] == "gaussian" for trial in summary.get("trials", ())):
        return records
    return _tag("structure.tensor")


def _upgrade_coding(fields: Plain, tensors: dict[str, Tensor]) -> None:
    """Replace the marks of the logarithmic variables by the kind that encodes them."""
    logarithmic = unpack(fields.pop("logarithmic"), tensors)
    tensors["coding_scales"] = logarithmic.long() - 1
    fields["scales"] = {"tensor": "coding_scales"}
    if logarithmic.any():
        fields["kinds"] = [_tag("kind.logarithmic")]


def _tag(tag: str, **fields: Any) -> Plain:
    """Return the layout of a saved object with this tag and these fields."""
    return {"form": tag, "fields": fields}

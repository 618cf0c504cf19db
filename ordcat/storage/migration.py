"""Rewrite the trees of older formats as the present one."""

from __future__ import annotations

from typing import Any

_SPECIFICATIONS = {
    "AssociationModel": "AssociationSpecification",
    "LatentClassModel": "LatentSpecification",
    "LogLinearModel": "LogLinearSpecification",
    "LogitModel": "LogitSpecification",
    "ProbabilityModel": "ProbabilitySpecification",
}


def from_format_1(tree: Any) -> Any:
    """There a model held its options itself, and a fit held its model."""
    if isinstance(tree, list):
        return [from_format_1(item) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if "class" not in tree:
        return {tag: from_format_1(parts) for tag, parts in tree.items()}
    name = tree["class"]
    parts = tree["fields"]
    parts = {key: from_format_1(value) for key, value in parts.items()}
    if name in _SPECIFICATIONS:
        parts = {"specification": {"class": _SPECIFICATIONS[name], "fields": parts}}
    elif name == "Fit":
        parts["specification"] = parts.pop("model")["fields"]["specification"]
    return {"class": name, "fields": parts}

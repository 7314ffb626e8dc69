"""Name each of several models by what sets it apart."""

from collections.abc import Sequence

from jaxcr.core.families.record import Family
from jaxcr.core.model.specification import Model


def labels_of(models: Sequence[Model], wishes: Sequence[str | None]) -> list[str]:
    """Label the models. `wishes` are the user's own labels. Models are numbered only if nothing else differs."""
    families = {family for model in models for family in model.families}
    formulas = len({model.formulas for model in models}) > 1
    effects = len({model.effect for model in models if any(model.formulas)}) > 1
    labels: list[str] = []
    for model, wish in zip(models, wishes, strict=True):
        names = [_name(family, families) for family in model.families]
        head = names[0] if len(set(names)) == 1 else "/".join(names)
        if formulas and any(model.formulas):
            head += " ~ " + " / ".join(text or "1" for text in _distinct(model.formulas))
        effect = [f"effect on {model.effect}"] * (effects and any(model.formulas))
        label = wish or ", ".join([head, *effect, *_options(model)])
        labels.append(f"{label} ({len(labels) + 1})" if label in labels else label)
    return labels


def _distinct(formulas: Sequence[str | None]) -> Sequence[str | None]:
    return formulas[:1] if len(set(formulas)) == 1 else formulas


def _name(family: Family, among: set[Family]) -> str:
    """The family's name, with its parameters if a different family has the same name, as two lambdas do."""
    namesakes = any(other.name == family.name and list(other.links) != list(family.links) for other in among)
    return f"{family.name}({', '.join(family.links)})" if namesakes else family.name


def _options(model: Model) -> list[str]:
    words = [f"shared {' '.join(model.shared)}"] * bool(model.shared)
    words += [f"{name}={value:g}" for name, value in model.held]
    words += [f"{name} ~ {formula}" for name, formula in model.ancillary]
    words += [model.copula.name + f" tau={model.tau:g}" if model.tau else model.copula.name] if model.copula else []
    return words + ["masking by cause"] * bool(model.masking)

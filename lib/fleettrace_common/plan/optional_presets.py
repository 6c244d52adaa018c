"""Presets that a session wants only if the installation allows them.

Whoever creates a session may not be allowed to read the chart's values. So the session lists such a
preset in spec.presets and names it in an annotation too, and the planner decides. An annotation,
unlike a new field, is accepted by every version of the CRD.
"""

from collections.abc import Set

from fleettrace.api.base import GROUP
from fleettrace.api.spec import PresetName, Spec
from fleettrace_common.plan import presets, triggers
from fleettrace_common.plan.limits import Limits

ANNOTATION = f"{GROUP}/optional-presets"
EXTRAS = f"{GROUP}/extras"
"""An annotation with what a released CRD would refuse in the spec: `calls`, `followCalls`,
and `refill`, which gives the usual one to each trigger that has none."""


def applied(spec: Spec, annotations: object, limits: Limits, lacking: Set[str]) -> Spec:
    """Return the spec without the optional presets that cannot be recorded.

    `lacking` names the data sources that the agents do not offer. If that would leave nothing to
    record, the spec is unchanged, so that the session says why.
    """
    given = annotations if isinstance(annotations, dict) else {}
    optional, extras = (
        {it.strip() for it in str(given.get(name, "")).split(",")} for name in (ANNOTATION, EXTRAS)
    )

    def is_allowed(preset: PresetName) -> bool:
        return limits.allows_preset(preset) and lacking.isdisjoint(presets.expand([preset]))

    kept = [it for it in spec.presets if it not in optional or is_allowed(it)]
    if not (kept or spec.data_sources):
        return spec
    if "calls" in extras and "calls" not in kept and is_allowed("calls"):
        kept.append("calls")
    target = spec.target
    if "followCalls" in extras and target.follow_calls is None:
        target = target.model_copy(update={"follow_calls": True})
    usual = triggers.USUAL_REFILL if "refill" in extras else None
    refilling = [it.model_copy(update={"refill": it.refill or usual}) for it in spec.triggers]
    return spec.model_copy(update={"presets": kept, "target": target, "triggers": refilling})

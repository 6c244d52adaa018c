"""Shortens a Summary to what a session's status holds, and words what leads a snapshot's."""

from fleettrace.api.status import MAX_FINDINGS, Analysis, AnalysisState, BriefFinding, one_line
from fleettrace.summary import Summary


def brief(summary: Summary) -> Analysis:
    fields = set(BriefFinding.model_fields)
    findings = [
        BriefFinding.model_validate(
            {
                name: one_line(text)
                for name, text in it.model_dump(include=fields, exclude_none=True).items()
            }
        )
        for it in summary.findings[:MAX_FINDINGS]
    ]
    message = findings[0].message if findings else _without_findings(summary)
    if summary.subject and summary.checked and not has_suffered(summary):
        message = " ".join(about_subject(summary))
    return Analysis(
        state=AnalysisState.DONE,
        message=one_line(message),
        findings=findings,
        finding_count=len(summary.findings),
    )


def has_suffered(summary: Summary) -> bool:
    """Whether a finding is about what a snapshot's trigger was about."""
    return bool(summary.subject and any(map(summary.subject.suffered, summary.findings)))


def about_subject(summary: Summary) -> list[str]:
    """Return the sentences that come between a snapshot's trigger and its findings."""
    if not (subject := summary.subject):
        return []
    name, said = subject.pod or subject.node, []
    if not subject.recorded:
        said.append(f"This snapshot has no measurements of {name}.")
    elif not has_suffered(summary):
        said.append(f"Nothing that was checked was wrong with {name}.")
    if summary.findings and not has_suffered(summary):
        said.append("The findings are about others, and may have nothing to do with the trigger.")
    return said + ([subject.comparison] if subject.comparison else [])


def _without_findings(summary: Summary) -> str:
    if not summary.checked:
        return "nothing could be checked in this trace"
    reasons = ", ".join(dict.fromkeys(it.reason for it in summary.caveats))
    limited = f"; limited by {reasons}" if reasons else ""
    return f"nothing found (checked {', '.join(summary.checked)}{limited})"

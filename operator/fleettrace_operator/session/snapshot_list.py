"""Keeping a status's list of snapshots short, while their numbers go on counting."""

from fleettrace.api.status import MAX_LISTED_SNAPSHOTS, Analysis, Artifact, Status, snapshots_in


def update(status: Status, artifacts: list[Artifact], analysis: Analysis | None) -> None:
    """Give the status these artifacts and this analysis, whose `snapshot` counts among them.

    The artifacts may have snapshots that the status has dropped already, or lack its oldest.
    """
    if not (recorder := status.recorder):
        status.artifacts, status.analysis = artifacts, analysis
        return
    numbers = {
        file.url: number for number, files in status.numbered_snapshots().items() for file in files
    }
    snapshots = snapshots_in(artifacts)
    offsets = (
        numbers[file.url] - place
        for place, files in enumerate(snapshots, 1)
        for file in files
        if file.url in numbers
    )
    before = next(offsets, recorder.unlisted_snapshots)
    dropped = max(len(snapshots) - MAX_LISTED_SNAPSHOTS, recorder.unlisted_snapshots - before, 0)
    recorder.unlisted_snapshots = max(before + dropped, 0)
    main = [it for it in artifacts if not it.trigger]
    status.artifacts = [*main, *(file for files in snapshots[dropped:] for file in files)]
    if analysis and analysis.snapshot is not None:
        analysis = analysis.model_copy(update={"snapshot": before + analysis.snapshot})
    if analysis or main:  # A host that has taken over has not analysed the earlier snapshots.
        status.analysis = analysis

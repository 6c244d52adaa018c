"""Deletes a stored trace, with its report, its summary and all that was made from it."""

from fleettrace.api.status import AnalysisState
from fleettrace_common.stores.folders import ANSWERS, REPORT, SUMMARY, TRACE, Folder
from fleettrace_operator.asking.layout import Trace
from fleettrace_operator.asking.refusal import Refusal
from fleettrace_operator.state.cache import Cache


async def delete(trace: Trace, folder: Folder, cache: Cache) -> None:
    """`folder` is the namespace's. Raises Refusal or StoreError."""
    if _is_being_stored(trace, cache):
        raise Refusal("InUse", "its session is still storing or analysing; try again in a moment")
    places = [it.place.folder for it in trace.files]
    for place in places:
        await folder.clear(f"{place}/{ANSWERS}")
        await folder.clear(f"{place}/parts")
    others = [*trace.merged_files(), *(f"{it}/{SUMMARY}" for it in places)]
    await folder.delete([it for it in others if await folder.exists(it)])
    # These go last, so that the trace is still listed if an earlier step fails.
    await folder.delete([f"{it}/{file}" for it in places for file in (TRACE, REPORT)])


def _is_being_stored(trace: Trace, cache: Cache) -> bool:
    """Whether a host or the operator may still add a file to it, or need to read it."""
    if not (session := cache.session(trace.session.uid)):
        return any(it.live for it in cache.hosts_of(trace.session.uid))
    if trace.is_handover or trace.artifacts[0].trigger:
        analysis = session.status.analysis
        return bool(analysis and analysis.state is AnalysisState.RUNNING)
    return not session.status.phase.finished

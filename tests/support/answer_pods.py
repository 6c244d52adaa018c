"""A kubelet that runs the pods which answer questions, as processes of the real command."""

import asyncio
import contextlib
import tempfile
from pathlib import Path

from fleettrace_common.stores.answers import AnswerJob
from fleettrace_operator.state import pods
from tests.operator.cluster import running_status
from tests.support.daemons import FLEETTRACE


class AnswerKubelet:
    def __init__(self, api, directory):
        self._api, self._directory = api, directory
        self.is_held = False
        """While it is true, no pod is started."""
        self.started = []
        """The question of each pod that was started."""

    def pods(self):
        role = pods.ROLE_LABEL, pods.ANSWER
        return [it for it in self._api.all("pods") if role in it["metadata"]["labels"].items()]

    def end(self, pod, **terminated):
        status = running_status("host", {"terminated": terminated})
        self._set(pod, status | {"phase": "Failed" if terminated["exitCode"] else "Succeeded"})

    @contextlib.asynccontextmanager
    async def running(self):
        task = asyncio.create_task(self._run())
        try:
            yield self
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)

    async def _run(self):
        async with asyncio.TaskGroup() as group:
            while True:
                await asyncio.sleep(0.02)
                for pod in () if self.is_held else self.pods():
                    if "status" not in pod:
                        self._set(pod, running_status("host"))
                        group.create_task(self._execute(pod))

    async def _execute(self, pod):
        folder, job = Path(tempfile.mkdtemp(dir=self._directory)), _job(pod)
        self.started.append(AnswerJob.model_validate_json(job).question)
        (folder / "job").write_text(job)
        (result := folder / "result").touch()
        flags = f"--job={folder}/job", f"--directory={folder}", f"--result={result}"
        process = await asyncio.create_subprocess_exec(FLEETTRACE, "answer", *flags)
        try:
            self.end(pod, exitCode=await process.wait(), message=result.read_text())
        finally:
            if process.returncode is None:
                process.kill()
                await process.wait()

    def _set(self, pod, status):
        if any(it["metadata"]["uid"] == pod["metadata"]["uid"] for it in self.pods()):
            self._api.put("pods", pod | {"status": status})


def _job(pod):
    return pod["metadata"]["annotations"][pods.JOB_ANNOTATION]

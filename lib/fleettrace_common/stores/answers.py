"""What the operator and the pod that answers a question tell each other.

The pod gets a job in an annotation, and answers through the store: it keeps PROGRESS up to date,
stores the answer's files, and then RESULT. If it fails, its termination message says why.
"""

from fleettrace.api.base import Model
from fleettrace.api.questions import Question
from fleettrace.api.status import Artifact
from fleettrace_common.plan.job import Store

PROGRESS = "progress.json"
RESULT = "result.json"
REFUSED = 3
"""The exit code of a pod whose termination message is meant for the asker as it is."""


class AnswerJob(Model):
    question: Question
    store: Store
    namespace: str
    """The folder of the store that has the trace and gets the answer."""
    files: list[Artifact]
    hosts: int
    folder: str
    """Where the answer goes, below the namespace's folder."""


class Step(Model):
    message: str
    percent: int | None = None


class Result(Model):
    artifacts: list[Artifact]

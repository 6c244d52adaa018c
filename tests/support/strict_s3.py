"""A proxy before the real S3 server, which adds the rules that other services have."""

import asyncio
import contextlib
import re
import time
from collections import Counter, defaultdict

import aiohttp
from aiohttp import web
from yarl import URL

_OF_ONE_HOP = {"connection", "expect", "transfer-encoding"}


def refusal(status, code):
    return web.Response(status=status, text=f"<Error><Code>{code}</Code></Error>")


def operation(request):
    query, is_copy = request.query, "x-amz-copy-source" in request.headers
    if "uploadId" in query:
        put = "UploadPartCopy" if is_copy else "UploadPart"
        return {"PUT": put, "POST": "Complete", "DELETE": "Abort"}[request.method]
    return "Begin" if "uploads" in query else "BulkDelete" if "delete" in query else request.method


class Proxy:
    """It has no rule of its own. `answers` has, by operation, what to do before passing one on."""

    def __init__(self, bucket):
        self.store = bucket.store.model_copy()
        self.answers = {}
        self.seen = Counter()
        self.refused = Counter()
        self.open_uploads = set()
        self.sent_bytes = 0
        self._endpoint = bucket.store.endpoint
        self._objects = set()
        self._part_sizes = defaultdict(dict)

    def check(self, name, request):
        """Return the answer to a request that breaks a rule."""

    @contextlib.asynccontextmanager
    async def running(self):
        runner = web.ServerRunner(web.Server(self._handle), shutdown_timeout=0.1)
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        self.store.endpoint = f"http://127.0.0.1:{runner.addresses[0][1]}"
        async with aiohttp.ClientSession(skip_auto_headers=["Content-Type"]) as self._client:
            try:
                yield self
            finally:
                await runner.cleanup()

    async def _handle(self, request):
        if "Expect" in request.headers:
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        body, name = await request.content.read(), operation(request)
        self.seen[name] += 1
        self.sent_bytes += len(body)
        answer = await self.answers[name]() if name in self.answers else self.check(name, request)
        if answer is not None:
            self.refused[name] += 1
            return answer
        url = URL(self._endpoint + request.raw_path, encoded=True)
        headers = _end_to_end(request.headers)
        async with self._client.request(request.method, url, headers=headers, data=body) as real:
            content = await real.read()
        if real.ok:
            self._note(name, request, len(body), content)
        return web.Response(status=real.status, headers=_end_to_end(real.headers), body=content)

    def _note(self, name, request, size, content):
        upload = request.query.get("uploadId")
        if wanted := request.headers.get("x-amz-copy-source-range"):
            first, last = map(int, re.findall(r"\d+", wanted))
            size = last - first + 1
        if name == "Begin":
            self.open_uploads.add(re.search("<UploadId>(.*?)<", content.decode())[1])
        elif name.startswith("UploadPart"):
            self._part_sizes[upload][int(request.query["partNumber"])] = size
        elif name in ("Complete", "Abort"):
            self.open_uploads.discard(upload)
        if name in ("PUT", "Complete"):
            self._objects.add(request.path)
        elif name == "DELETE":
            self._objects.discard(request.path)


class R2(Proxy):
    """Cloudflare R2, after its pages on multipart uploads, error codes and the S3 API."""

    def __init__(self, bucket):
        super().__init__(bucket)
        self.store.region = None
        self._written = {}

    def check(self, name, request):
        if not re.search("/(auto|us-east-1)/s3/", request.headers["Authorization"]):
            return refusal(400, "InvalidRegionName")
        if name == "Complete":
            sizes = [it for _, it in sorted(self._part_sizes[request.query["uploadId"]].items())]
            if len(set(sizes[:-1])) > 1 or sizes[-1] > sizes[0]:
                return refusal(400, "InvalidPart")
        if name == "PUT":
            if time.monotonic() < self._written.get(request.path, 0) + 1:
                return refusal(429, "TooManyRequests")
            self._written[request.path] = time.monotonic()
        return None


class Gcs(Proxy):
    """Google Cloud Storage's XML API, as it was before it had a bulk delete."""

    def check(self, name, request):
        if name in ("BulkDelete", "UploadPartCopy"):
            return refusal(400, "NotImplemented")
        if any("checksum-" in it.lower() for it in request.headers):
            return refusal(400, "InvalidArgument")
        if request.method in ("POST", "PUT") and "Content-Length" not in request.headers:
            return refusal(411, "MissingContentLength")
        if name == "DELETE" and request.path not in self._objects:
            return refusal(404, "NoSuchKey")
        return None


def answering(make, pause=0):
    """Return an entry for `answers`. If `make` returns None, the request is passed on."""

    async def answer():
        await asyncio.sleep(pause)
        return make()

    return answer


def _end_to_end(headers):
    return {name: it for name, it in headers.items() if name.lower() not in _OF_ONE_HOP}

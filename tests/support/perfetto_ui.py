"""Looks into the Perfetto UI that `open` shows, and stands in for the public one."""

import contextlib
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

from fleettrace_cli.viewer import ui_files

STATE = """(({app}) => app?.trace && !app.isLoadingTrace && {
  pinned: app.trace.workspace.pinnedTracks.map(it => it.name),
  tracks: app.trace.workspace.flatTracks.map(it => it.name),
  view: ["start", "end"].map(it => Number(app.trace.timeline.visibleWindow[it].toTime())),
  flows: app.trace.flows.connectedFlows.length,
})"""
"""A function of the UI's window. It returns a false value until the trace is loaded."""

_REPORT = f"""<script>
  setInterval(() => (opener ?? parent).postMessage({{state: {STATE}(window)}}, "*"), 100)
</script></head>"""


class _Site(SimpleHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path + str(self.headers))
        if self.path != "/":
            return super().do_GET()
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
        page = (ui_files.installed() / "index.html").read_text()
        return self.wfile.write(page.replace("</head>", _REPORT).encode())

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def another_site():
    """Serve the UI on a loopback port. A page cannot look into that, so it posts its STATE."""
    handler = partial(_Site, directory=ui_files.installed())
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as site:
        site.asked = []
        threading.Thread(target=site.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield site
        finally:
            site.shutdown()


async def shown(tab, condition="true"):
    """Wait until the UI in the tab's frame has loaded and its `state` meets this condition."""
    await tab.until(
        f"""(() => {{
          onmessage = (it) => window.state = it.data.state ?? window.state;
          try {{ window.state = {STATE}(frames[0]) }} catch {{}}
          return !window.isStale && !!window.state && {condition};
        }})()""",
        200,
    )
    return await tab.value("state")


async def reload(tab):
    await tab.value("window.isStale = true")
    await tab.call("Page.reload")

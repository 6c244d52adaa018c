"""Shows a trace in the Perfetto UI. `fleettrace` and the plugin share this.

flags.py        The flags of `open`.
server.py       Gets a trace ready, opens the browser, and serves until Ctrl-C.
start.py        Chooses the finding or the request at which the UI starts.
deep_link.py    Makes the URL parameters that zoom there, and pin the evidence.
added_tracks.py Makes the tracks that are served in front of the trace's own.
ui_files.py     Finds a local UI.
loopback.py     Answers the browser's requests.
page.js         Runs in the browser, and hands the trace to the UI.
"""

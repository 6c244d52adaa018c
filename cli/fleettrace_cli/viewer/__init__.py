"""Shows a trace in the Perfetto UI. `fleettrace` and the plugin share this.

flags.py       The flags of `open`.
server.py      Serves a trace and the UI on loopback, and opens the browser.
start.py       Chooses the finding or the request at which the UI starts.
deep_link.py   Makes the URL parameters that zoom to a finding or a request.
path_tracks.py Makes the tracks and arrows of a slow call's path.
excerpts.py    Cuts out the part of a trace that the flags ask for.
node_names.js  Makes the UI show the nodes' names.
"""

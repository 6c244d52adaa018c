"""What users import. Everything here keeps working in every later release.

sdk/           Traces a Python program.
producer/      Offers a data source of your own to sessions.
api/           The models of a TraceSession, and of the resources that ask about traces.
traces.py      Opens a trace, and gives its summary and its tables.
report.py      The model of report.json.
summary.py     The model of summary.json.
old_paths.py   Keeps the import paths of earlier releases working.
"""

from fleettrace import old_paths

# The wheels of the plugin and the SDK, of every release, read this line as text. Keep its form.
__version__ = "0.3.0"

old_paths.install()

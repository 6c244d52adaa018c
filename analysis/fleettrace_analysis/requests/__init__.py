"""Explains requests: where each spent its time, by its spans, the schedule and the profile.

explain.py         Puts each request's explanation together.
hops.py            Adds up each service's part of the critical path.
wording.py         Says what the largest part of its time was, and what to do.
activity.py        Divides a stretch of a pod's time by what its threads did.
critical_path.py   Finds the spans that a request waited for.
trees.py           Joins spans into requests.
spans.py           Reads the chosen requests' spans.
"""

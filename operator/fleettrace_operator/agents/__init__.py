"""Keeping the agents right.

routes.py        Tells each relay where its hosts are.
span_routes.py   Tells the OTLP receiver the same.
on_demand.py     Starts agents and profilers on the nodes that lack them.
rollout.py       Replaces the standing agents after an upgrade.
"""

"""Optimal control and scenarios. The verbs are `optimize`, `compare` and `tradeoff`.

A call goes through `problem`, `solver`, `verification` and `results`. Each imports only those before it.
"""

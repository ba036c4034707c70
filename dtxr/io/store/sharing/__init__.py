"""Many writers on one store.

Each computes in a folder of its own `work`, and takes the `lock` only to publish. A change of several steps
goes through the `journal`. The `ledger` ties these together, and holds each scan's state.
"""

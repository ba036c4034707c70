"""Many scans.

`bids` and `sources` find them; `collection` is the face. `driver` hands each `job` to a worker of the
`cluster`, and publishes what it wrote in the `store`; `results` and `report` read that back.
"""

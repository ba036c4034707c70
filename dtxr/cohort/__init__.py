"""Many scans.

`bids`, `sources` and `stored` find them; `collection` is the face. `planning` compares each with its record
(`bookkeeping`, `identity`, `ownership`, `condition`). `driver` hands each `job` to a worker of the `cluster`,
and `publishing` puts what it wrote in the `store`. `states`, `results`, `stack` and `report` read that back;
`kept` and `removal` look after it. `templates` builds a common space, and brings the scans to it.
`flight` queues the scans' tasks, for the driver and for `fanout`, whose results come back to this process.
"""

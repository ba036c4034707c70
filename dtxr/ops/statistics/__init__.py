"""Group statistics: from a formula and a stack of scans to p-values and a table of findings."""

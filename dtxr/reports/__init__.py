"""Quality reports: self-contained HTML pages for a `scan` and for a `study`, built from the parts in `page`.

Both open with the `verdicts` that `examine` gathers.
"""

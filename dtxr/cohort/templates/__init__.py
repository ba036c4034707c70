"""A cohort's common space.

`building` makes a template in rounds, and `averaging` says what each scan adds.
`copies` keeps a template with a store, and `normalizing` is the pipeline that brings each scan to it.
"""

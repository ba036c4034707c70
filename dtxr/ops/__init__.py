"""Operations on datasets.

Each one checks, resolves its parameters, applies a kernel and labels the result.
"""

"""Recipes: a pipeline written in YAML.

`parsing` reads one, `steps` runs it, `rehearsal` tries it on nothing.
"""

from dtxr.recipe.recipe import Recipe

__all__ = ["Recipe"]

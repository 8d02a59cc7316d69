"""Right-hand sides as R users write them, as checked design matrices.

formulaic expands the operators and codes the contrasts. Each variable, such as `log(age)`, is evaluated here.
"""

from jaxsemi.frames.formulas.syntax import renamed
from jaxsemi.frames.formulas.terms import Terms, as_formula, quoted, read_terms, refuse_outcomes, variables

__all__ = ["Terms", "as_formula", "quoted", "read_terms", "refuse_outcomes", "renamed", "variables"]

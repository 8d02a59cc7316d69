"""Right-hand sides as R users write them, as checked design matrices.

formulaic expands the operators and codes the contrasts. Each variable, such as `log(age)`, is evaluated here.
`reading.read_terms` leads a formula through these steps:

1. `syntax` parses the text into terms and variables, with `r_operators` for R's spelling inside a variable.
2. `names` says which names are columns, and which are the caller's or among the `functions`.
3. `expressions` evaluates each variable, and `values` checks the result.
4. `design` codes the values as a matrix. A `Recipe` can do so again for new rows.
"""

from jaxsemi.frames.formulas.reading import as_formula, quoted, read_terms, refuse_offsets, refuse_outcomes, variables
from jaxsemi.frames.formulas.syntax import renamed
from jaxsemi.frames.formulas.terms import Terms

__all__ = ["Terms", "as_formula", "quoted", "read_terms", "refuse_offsets", "refuse_outcomes", "renamed", "variables"]

"""Cox regression, and the Kaplan-Meier and Aalen-Johansen curves.

Cox regression:
    cox, cox_fit                        the front end, and its result
    estimators, cox_curves, residuals   the pure estimators
    concordance                         Harrell's C

Curves with no model:
    kaplan_meier, aalen_johansen        the front ends, and their results
    cohort, cohort_curves               what those two share: the groups' rows, and the base of the results
    curve_estimators                    the pure estimators
    logrank, quantiles                  the log-rank test, and the quantiles of a curve
"""

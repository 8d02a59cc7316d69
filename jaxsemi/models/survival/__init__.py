"""Cox regression, and the Kaplan-Meier and Aalen-Johansen curves.

Cox regression:
    cox, cox_fit                        the front end, and its result
    estimators, cox_curves, residuals   the pure estimators

Curves with no model:
    kaplan_meier, aalen_johansen        the front ends, and their results
    cohort, cohort_curves               what those two share: the groups' rows, and the base of the results
    curve_estimators, logrank           the pure estimators, and the log-rank test
"""
